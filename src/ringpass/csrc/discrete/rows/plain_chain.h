/* Smoothing on plain rows. One walker starts at each end of a chain and they pass in the middle, so
 * that neither waits on its own latency. Each leaves its messages in its first half, and meets the
 * other's in its second. */
#ifndef RP_DISCRETE_ROWS_PLAIN_CHAIN_H
#define RP_DISCRETE_ROWS_PLAIN_CHAIN_H

#include "plain.h"

/* Memory for one chain, and its two walkers. */
typedef struct plain_chain {
    plain_walk walk;
    walker walkers[2]; /* forward and backward */
    double *end;       /* the backward rows at the last node, without its evidence */
    double *terms;
    double *lefts, *rights; /* [capacity][P] each: rows that wait to be counted */
    int64_t waiting, capacity;
    double *outer, *counts;        /* [D][P] */
    double *likelihoods, *history; /* by node */
    shared_matrices matrices;
    int64_t length;
    rp_sum nats; /* of the likelihoods after the first node's */
} plain_chain;

RP_INLINE int64_t pair_capacity(int64_t count) { return RP_MAX(count, PAIRS_AT_ONCE); }

/* Doubles that a chain takes at each node, and apart from its nodes. */
RP_INLINE int64_t plain_node_size(int64_t D, int64_t count) { return (count + 1) * padded(D); }
RP_INLINE int64_t plain_fixed_size(int64_t D, int64_t count, int pairs) {
    const int64_t for_pairs = 2 * D + 2 * pair_capacity(count);
    return (5 * count + 1 + (pairs ? for_pairs : 0)) * padded(D);
}

/* The chain is `r` without its closing edge. The caller then fills the forward walker's own rows,
 * evidence included, and `end`. */
static void begin_plain_chain(plain_chain *ch, row_scratch *s, double *memory, const ring *r,
                              int64_t count, int pairs) {
    const int64_t length = r->n, rows = count * s->P, square = pairs ? s->D * s->P : 0;
    ch->walk = plain_walk_of(s, r, count);
    ch->walkers[0] = walker_at(&ch->walk, 0, memory, s->sources);
    ch->walkers[1] = walker_at(&ch->walk, length - 1, memory + 2 * rows, s->sources + s->P);
    ch->end = memory + 4 * rows;
    ch->terms = ch->end + rows;
    ch->waiting = 0;
    ch->capacity = pairs ? pair_capacity(count) : 0;
    ch->lefts = ch->terms + s->P;
    ch->rights = ch->lefts + ch->capacity * s->P;
    ch->outer = ch->rights + ch->capacity * s->P;
    ch->counts = ch->outer + square;
    ch->likelihoods = ch->counts + square;
    ch->history = ch->likelihoods + length * s->P;
    ch->length = length;
    ch->nats = (rp_sum){0, 0};
}

/* Sum the outer products of the waiting rows, times the potentials of `e` unless it is null, into
 * each[D][D] or else onto the counts. */
static void count_waiting(plain_chain *ch, const edge *e, double *each) {
    const int64_t D = ch->walk.D, P = padded(D);
    const product p = {ch->outer, ch->lefts, ch->rights, P, 1, P, P, ch->waiting, NULL};
    multiply(&p, D, P);
    ch->waiting = 0;
    for (int64_t i = 0; i < D; i++) {
        const double *outer = ch->outer + i * P, *potentials = e ? e->plain + i * e->stride : NULL;
        double *counts = ch->counts + i * P;
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd pair =
                e ? v_mul(v_load(outer + j), v_load(potentials + j)) : v_load(outer + j);
            if (each) store_part(each + i * D, D, j, pair);
            else v_store(counts + j, v_add(pair, v_load(counts + j)));
        }
    }
}

/* The rows at the two ends of an edge join those that wait; `factor` normalises their product. */
static void queue_pairs(plain_chain *ch, const double *left, const double *right, double factor) {
    const int64_t P = padded(ch->walk.D), size = ch->walk.count * P;
    double *lefts = ch->lefts + ch->waiting * P, *rights = ch->rights + ch->waiting * P;
    ch->waiting += ch->walk.count;
    for (int64_t j = 0; j < size; j += RP_W) {
        v_store(lefts + j, v_load(left + j));
        v_store(rights + j, v_mul(v_load(right + j), v_set(factor)));
    }
}

/* The posterior of edge k. Counts under one shared edge are multiplied by it only at the end. */
RP_NOINLINE void add_plain_pairs(plain_chain *ch, double *each, int64_t k, const double *left,
                                 const double *right, double factor) {
    const plain_walk *c = &ch->walk;
    const int64_t D = c->D, P = padded(D);
    if (!each && c->shared[0]) {
        if (ch->waiting + c->count > ch->capacity) count_waiting(ch, NULL, NULL);
        queue_pairs(ch, left, right, factor);
        return;
    }
    if (c->count > 1) {
        queue_pairs(ch, left, right, factor);
        count_waiting(ch, plain_edge_at(c->cache, c->ring, k, 0), each);
        return;
    }
    const double *potentials = c->shared[0] ? c->shared[0] : loaded_matrix(c, k);
    const int64_t stride = c->shared[0] ? edge_stride(P) : D;
    double *counts = ch->counts;
    for (int64_t j = 0; j < P; j += RP_W) {
        const vd scaled = v_mul(v_load(right + j), v_set(factor));
        for (int64_t i = 0; i < D; i++) {
            const vd both = v_mul(v_set(left[i]), scaled),
                     potential = v_load(potentials + i * stride + j);
            if (each) store_part(each + i * D, D, j, v_mul(both, potential));
            else v_store(counts + i * P + j, v_fma(both, potential, v_load(counts + i * P + j)));
        }
    }
}

static void store_plain_counts(plain_chain *ch, double *counts) {
    const int64_t D = ch->walk.D, P = padded(D);
    const double *shared = ch->walk.shared[0];
    if (ch->waiting) count_waiting(ch, NULL, NULL);
    for (int64_t i = 0; i < D; i++)
        for (int64_t j = 0; j < P; j += RP_W)
            store_part(counts + i * D, D, j,
                       v_mul(v_load(ch->counts + i * P + j),
                             shared ? v_load(shared + i * edge_stride(P) + j) : v_set(1)));
}

/* Lanes j ... of the sum over rows of a * b. */
RP_INLINE vd sum_over_rows(const double *a, const double *b, int64_t j, const shape size) {
    vd even = v_mul(v_load(a + j), v_load(b + j));
    if (size.count == 1) return even;
    vd odd = v_zero();
    const int64_t end = size.count * size.P;
    for (j += size.P; j + size.P < end; j += 2 * size.P) {
        odd = v_fma(v_load(a + j), v_load(b + j), odd);
        even = v_fma(v_load(a + j + size.P), v_load(b + j + size.P), even);
    }
    if (j < end) odd = v_fma(v_load(a + j), v_load(b + j), odd);
    return v_add(even, odd);
}

/* The marginal is w->arriving times the other walker's message. Its total is the same at every node
 * until they pass one where they rescale. */
RP_INLINE void write_marginal(double *marginal, walker *w, const double *other, int64_t D,
                              const shape size) {
    const double *arriving = w->arriving;
    if (!(w->normaliser > 0)) {
        vd total = v_zero();
        for (int64_t j = 0; j < size.P; j += RP_W)
            total = v_add(total, sum_over_rows(arriving, other, j, size));
        w->normaliser = 1 / v_total(total);
        if (!(w->normaliser <= RP_HARMLESS_LOSS / RP_STEP_LOSS)) w->doubtful = 1;
    }
    RP_UNROLL_BY_FOUR for (int64_t j = 0; j < size.P; j += RP_W) {
        const vd share =
            v_min(v_mul(sum_over_rows(arriving, other, j, size), v_set(w->normaliser)), v_set(1));
        if (j < size.P - RP_W) v_store(marginal + j, share);
        else store_part(marginal, D, j, share);
    }
}

/* What the walkers read and write. */
typedef struct visits {
    plain_walk walk;
    const double *likelihoods;
    double *history, *terms;
    ring_output out;
    int64_t marginals;
} visits;

/* Move a walker on to a node. The second to come writes its marginal, and the pairs of the edge. */
RP_INLINE void visit(plain_chain *ch, const visits *v, walker *w, const int backward,
                     const int second, const shape size) {
    const int64_t D = v->walk.D;
    step_on(&v->walk, w, backward, size);
    const int64_t node = w->node;
    double *kept = v->history + node * size.count * size.P;
    if (second) {
        double *marginal = backward || node < v->marginals ? v->out.marginals + node * D : v->terms;
        write_marginal(marginal, w, kept, D, size);
        RP_UNROLL_BY_FOUR for (int64_t j = 0; j < size.P; j += 8)
            rp_prefetch(marginal, j + (backward ? -1 : 1) * (size.P + 128));
        /* Both walkers cross the middle edge. */
        if (!size.fixed && wants_pairs(&v->out) && !(backward && node == ch->length / 2 - 1))
            add_plain_pairs(ch, pair_of(&v->out, D, node - !backward), node - !backward,
                            backward ? kept : w->message, backward ? w->message : kept,
                            w->normaliser);
    }
    apply_likelihoods(&v->walk, w, second ? w->own : kept, v->likelihoods + node * size.P, size);
}

/* Rounds in which each walker moves on by a node. */
RP_INLINE void walk_rounds(plain_chain *ch, const ring_output *out, int64_t marginals,
                           int64_t rounds, const int forward_second, const int backward_second,
                           const shape size) {
    const visits v = {ch->walk, ch->likelihoods, ch->history, ch->terms, *out, marginals};
    walker forward = ch->walkers[0], backward = ch->walkers[1];
    for (; rounds > 0; rounds--) {
        visit(ch, &v, &backward, 1, backward_second, size);
        visit(ch, &v, &forward, 0, forward_second, size);
    }
    ch->walkers[0] = forward;
    ch->walkers[1] = backward;
}

RP_NOINLINE void walk_shaped(plain_chain *ch, const ring_output *out, int64_t marginals,
                             int64_t rounds, int forward_second, int backward_second) {
    const plain_walk *c = &ch->walk;
    const int64_t P = padded(c->D);
    const int simple = is_simple(c) && !(forward_second && wants_pairs(out));
    /* Steps of the shortest rows are over too soon to test which half they are in. */
    if (RP_W > 1 && simple && P == 8 && backward_second)
        walk_rounds(ch, out, marginals, rounds, 1, 1, (shape){1, 8, SHARED_EDGE});
    else if (RP_W > 1 && simple && P == 8 && !forward_second)
        walk_rounds(ch, out, marginals, rounds, 0, 0, (shape){1, 8, SHARED_EDGE});
    else if (RP_W > 1 && !c->shared[0] && c->count == 1 && P == 8 && !wants_pairs(out))
        walk_rounds(ch, out, marginals, rounds, forward_second, backward_second,
                    (shape){1, 8, OWN_EDGES});
    else
        WITH_SHAPE(simple && P != 8, 8, c->count, P,
                   walk_rounds(ch, out, marginals, rounds, forward_second, backward_second, size))
}

/* The walkers from their ends to the middle, or from there to the other ends. */
static int walk_half(rp_run *run, plain_chain *ch, const ring_output *out, int64_t marginals,
                     const int second) {
    const plain_walk *c = &ch->walk;
    const int64_t cost = 2 * plain_step_cost(c->D, c->count, c->D);
    for (int64_t left = ch->length / 2 - !second, rounds; left > 0 && !ch->walkers[0].doubtful;
         left -= rounds) {
        rounds = RP_MIN(left, cost < 1000 ? 4096 : 1);
        walk_shaped(ch, out, marginals, rounds, second, second);
        RP_TRY(rp_tick(run, rounds * cost));
    }
    return RP_OK;
}

/* Leaves the last forward rows in walkers[0].message, and the first backward ones in
 * walkers[1].arriving. `marginals` nodes are written. The results are void unless plain_nats is
 * finite afterwards. */
static int smooth_plain_chain(rp_run *run, row_scratch *s, plain_chain *ch, const ring_output *out,
                              int64_t marginals) {
    const plain_walk *c = &ch->walk;
    walker *forward = &ch->walkers[0], *backward = &ch->walkers[1];
    const int64_t D = s->D, P = s->P, last = ch->length - 1, rows = c->count * P;
    if (!wants_backward(out)) {
        if (out->marginals) store_normalised(out->marginals, forward->message, 1, D);
        RP_TRY(walk_plainly(run, s, c, forward, marginals - 1, 0, &ch->nats, out->marginals));
        RP_TRY(walk_plainly(run, s, c, forward, last + 1 - marginals, 0, &ch->nats, NULL));
        if (!ends_soundly(c, forward)) ch->nats.high = NAN;
        return RP_OK;
    }

    memset(ch->likelihoods, 0, (size_t)P * sizeof(double)); /* no message goes on from there */
    load_likelihoods(ch->likelihoods + P, c->ring, 1, last, 0, &ch->nats);
    ch->matrices = (shared_matrices){0, last, {0, 0}};
    if (last <= s->most_matrices) ch->walk.all = &ch->matrices;
    double *departing = ch->history + last * rows;
    for (int64_t at = 0; at < rows; at += P)
        for (int64_t j = 0; j < P; j += RP_W)
            v_store(departing + at + j,
                    v_mul(v_load(ch->end + at + j), v_load(ch->likelihoods + last * P + j)));
    /* Zeros in `end` may have left only what the evidence had all but ruled out. */
    if (rescale_plain(departing, rows) < -300) ch->nats.high = NAN;
    if (!(fabs(ch->nats.high) < INFINITY)) return RP_OK;
    backward->message = departing;
    memcpy(ch->history, forward->message, (size_t)rows * sizeof(double));
    if (out->pair_counts) memset(ch->counts, 0, (size_t)(D * P) * sizeof(double));

    RP_TRY(walk_half(run, ch, out, marginals, 0));
    if (ch->length % 2 && !forward->doubtful) walk_shaped(ch, out, marginals, 1, 1, 0);
    RP_TRY(walk_half(run, ch, out, marginals, 1));
    rp_sum_add(&forward->edge_nats, rp_sum_value(ch->matrices.nats));
    if (!ends_soundly(c, forward) || !ends_soundly(c, backward)) ch->nats.high = NAN;
    if (out->pair_counts) store_plain_counts(ch, out->pair_counts);
    return RP_OK;
}

/* The logarithm of the last forward rows' scale. */
RP_INLINE double plain_nats(const plain_chain *ch) {
    return rp_sum_value(ch->nats) + (double)(ch->length - 1) * ch->walk.edge_log_scale +
           rp_sum_value(ch->walkers[0].edge_nats) + ch->walkers[0].exponent * RP_LN2;
}

/* The last forward rows dotted with `end`. */
static double plain_weight(const plain_chain *ch) {
    return dot_plain(ch->walkers[0].message, ch->end, ch->walk.count * padded(ch->walk.D));
}

#endif

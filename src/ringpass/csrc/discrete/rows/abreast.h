/* Several chains over one shared edge, each a row of one matrix product. With many states this
 * beats a tile: nothing is transposed, and a chain's pair counts are one product over its nodes.
 *
 * Across a mixing edge underflow is harmless. Across another, every state must get a fair share at
 * every node, or the walk gives up. Backward messages are scaled so that their products with the
 * forward ones sum to one, so what underflows there is posterior mass below 2^-600. */
#ifndef RP_DISCRETE_ROWS_ABREAST_H
#define RP_DISCRETE_ROWS_ABREAST_H

#include "plain_chain.h"

typedef struct abreast_chain {
    int64_t length;
    const void *evidence;     /* [length][D]; may be null, and the first node's is not read */
    void *marginals, *counts; /* either may be null, in all chains alike */
    double *ends; /* [2][P]: the first forward message, with evidence, and the last backward one */
    double weight, log_weight; /* out; the logarithm is not finite if the results are void */
} abreast_chain;

typedef struct abreast {
    plain_walk walk;
    abreast_chain *chains[ABREAST]; /* the longest first */
    int count;
    int single; /* the evidence and the results are floats */
    /* A row for each node of each chain. The backward pass multiplies the likelihoods by its own
     * messages. */
    double *forward, *likelihoods;
    int64_t chain_stride;
    int64_t node_mask; /* without a backward pass, a few nodes are reused */
    double *crossed;   /* [ABREAST][P], and later [2][P][P] */
    double *widened;   /* ABREAST_NODES rows of evidence */
} abreast;

RP_INLINE int64_t abreast_stride(int64_t D, int64_t length) {
    return edge_stride(rp_round_up((RP_MAX(length, ABREAST_NODES) + 1) * padded(D), 8));
}

/* Doubles for chains of which `length` nodes are kept. */
RP_INLINE int64_t abreast_size(int64_t D, int64_t length) {
    return 2 * ABREAST * abreast_stride(D, length) + (2 * padded(D) + ABREAST) * padded(D);
}

/* Where a node's rows are. */
RP_INLINE int64_t abreast_at(const abreast *a, int row, int64_t node) {
    return row * a->chain_stride + (((node - 1) & a->node_mask) + 1) * padded(a->walk.D);
}

/* The floats that follow are asked for, since the next call wants them. */
RP_NOINLINE void widen_floats(double *out, const float *values, int64_t count) {
    int64_t j = 0;
    for (; j + RP_W <= count; j += RP_W) {
        v_store(out + j, v_load_floats(values + j));
        rp_prefetch((const double *)(const void *)values, (count + j) / 2);
    }
    for (; j < count; j++) out[j] = values[j];
}

/* results[first ... first + D - 1] = a * b, but no more than `most`. The row before is asked for.
 */
RP_INLINE void store_products(void *results, int64_t first, const double *a, const double *b,
                              int64_t D, double most, const int single) {
    float *floats = (float *)results + first;
    double *doubles = (double *)results + (single ? 0 : first);
    int64_t j = 0;
    for (; j + RP_W < D; j += RP_W) {
        const vd x = v_min(v_mul(v_load(a + j), v_load(b + j)), v_set(most));
        if (single) v_store_floats(floats + j, RP_W, x);
        else v_store(doubles + j, x);
        rp_prefetch(doubles, single ? (first + j - D) >> 1 : j - D);
    }
    const vd x = v_min(v_mul(v_load(a + j), v_load(b + j)), v_set(most));
    if (single) v_store_floats(floats + j, (int)(D - j), x);
    else store_part(doubles, D, j, x);
}

RP_NOINLINE void store_results(const abreast *a, void *results, int64_t row, const double *left,
                               const double *right, double most) {
    const int64_t D = a->walk.D;
    if (a->single) store_products(results, row * D, left, right, D, most, 1);
    else store_products(results, row * D, left, right, D, most, 0);
}

/* The likelihoods of a chain's next few nodes. */
static void load_abreast(const abreast *a, int row, int64_t node, rp_sum *nats) {
    const abreast_chain *c = a->chains[row];
    const int64_t D = a->walk.D, count = RP_MIN(ABREAST_NODES, c->length - node);
    ring part = {.D = D, .evidence = a->single ? a->widened : (const double *)c->evidence};
    if (a->single) widen_floats(a->widened, (const float *)c->evidence + node * D, count * D);
    load_likelihoods(a->likelihoods + abreast_at(a, row, node), &part, a->single ? 0 : node, count,
                     0, nats);
}

/* a->crossed = the first `rows` messages at `from`, across the edge. */
static void cross_abreast(const abreast *a, const double *from, int rows, int backward) {
    const int64_t P = padded(a->walk.D);
    const product p = {
        a->crossed, from, a->walk.shared[backward], P, a->chain_stride, 1, edge_stride(P),
        a->walk.D,  NULL};
    multiply(&p, rows, P);
}

/* Gives up, with `sound` false, at the first state that gets no fair share. */
static int forward_abreast(rp_run *run, const abreast *a, int *sound) {
    const int64_t D = a->walk.D, P = padded(D);
    rp_sum nats[ABREAST] = {{0, 0}};
    double exponents[ABREAST] = {0};
    int rows = a->count;
    for (int row = 0; row < rows; row++)
        memcpy(a->forward + abreast_at(a, row, 0), a->chains[row]->ends,
               (size_t)P * sizeof(double));
    for (int64_t node = 1;; node++) {
        while (rows && a->chains[rows - 1]->length == node) {
            abreast_chain *c = a->chains[--rows];
            c->weight = dot_plain(a->forward + abreast_at(a, rows, node - 1), c->ends + P, P);
            if (!(c->weight >= RP_SMALLEST_WEIGHT)) c->weight = NAN;
            c->log_weight = rp_sum_value(nats[rows]) + (double)(node - 1) * a->walk.edge_log_scale +
                            exponents[rows] * RP_LN2 + log(c->weight);
        }
        if (!rows) return RP_OK;
        cross_abreast(a, a->forward + abreast_at(a, 0, node - 1), rows, 0);
        if (a->walk.checked && !(*sound = has_fair_shares(a->crossed, rows, D))) return RP_OK;
        int64_t at = abreast_at(a, 0, node);
        for (int row = 0; row < rows; row++, at += a->chain_stride) {
            double *forward = a->forward + at;
            if ((node - 1) % ABREAST_NODES == 0) load_abreast(a, row, node, &nats[row]);
            weigh_row(forward, a->crossed + row * P, a->likelihoods + at, P);
            if (!(node & a->walk.rescale_mask)) exponents[row] += rescale_plain(forward, P);
        }
        RP_TRY(rp_tick(run, plain_step_cost(D, rows, D)));
    }
}

static int backward_abreast(rp_run *run, const abreast *a) {
    const int64_t D = a->walk.D, P = padded(D), mask = a->walk.rescale_mask;
    int rows = 0;
    for (int64_t node = a->chains[0]->length - 1; node >= 0; node--) {
        for (; rows < a->count && a->chains[rows]->length > node; rows++) {
            memcpy(a->crossed + rows * P, a->chains[rows]->ends + P, (size_t)P * sizeof(double));
            scale_row(a->crossed + rows * P, P, 1 / a->chains[rows]->weight);
        }
        for (int row = 0; row < rows; row++) {
            const int64_t at = row * a->chain_stride + node * P;
            const double *forward = a->forward + at;
            double *backward = a->crossed + row * P, *departing = a->likelihoods + at;
            /* Undo the rescaling of the next node, and the drift of rounding. */
            if (!((node + 1) & mask) && node + 1 < a->chains[row]->length) {
                const double factor = 1 / dot_plain(forward, backward, P);
                scale_row(backward, P, factor);
                scale_row(departing + P, P, factor);
            }
            if (node) weigh_row(departing, departing, backward, P);
            store_results(a, a->chains[row]->marginals, node, forward, backward, 1);
        }
        if (node) cross_abreast(a, a->likelihoods + node * P, rows, 1);
        RP_TRY(rp_tick(run, plain_step_cost(D, rows, D)));
    }
    return RP_OK;
}

/* A chain's pair counts. */
static int count_abreast(rp_run *run, const abreast *a, int row) {
    const int64_t D = a->walk.D, P = padded(D), edges = a->chains[row]->length - 1;
    double *sums = a->crossed, *more = sums + P * P;
    if (!edges) fill(sums, D * P, 0);
    for (int64_t first = 0; first < edges; first += ABREAST_PAIRS) {
        const int64_t at = abreast_at(a, row, first);
        const product p = {first ? more : sums,
                           a->forward + at,
                           a->likelihoods + at + P,
                           P,
                           1,
                           P,
                           P,
                           RP_MIN(ABREAST_PAIRS, edges - first),
                           NULL};
        multiply(&p, P, P);
        for (int64_t j = 0; first && j < D * P; j += RP_W)
            v_store(sums + j, v_add(v_load(sums + j), v_load(more + j)));
        RP_TRY(rp_tick(run, plain_step_cost(D, p.depth, D)));
    }
    for (int64_t i = D - 1; i >= 0; i--)
        store_results(a, a->chains[row]->counts, i, sums + i * P,
                      a->walk.shared[0] + i * edge_stride(P), INFINITY);
    return RP_OK;
}

/* Smooth up to ABREAST chains of a model, in abreast_size doubles. Nothing is written unless the
 * walk was `sound`. */
static int smooth_abreast(rp_run *run, row_scratch *s, const rp_discrete_model *model,
                          double *memory, abreast_chain *chains, int count, int single,
                          int *sound) {
    const ring one_edge = make_ring(model, 2, 0, 0);
    abreast a = {.walk = plain_walk_of(s, &one_edge, count),
                 .count = count,
                 .single = single,
                 .node_mask = chains->marginals ? -1 : ABREAST_NODES - 1,
                 .crossed = memory,
                 .widened = s->messages};
    for (int row = 0; row < count; row++) {
        int at = row;
        for (; at && a.chains[at - 1]->length < chains[row].length; at--)
            a.chains[at] = a.chains[at - 1];
        a.chains[at] = &chains[row];
    }
    a.chain_stride = abreast_stride(s->D, chains->marginals ? a.chains[0]->length : 0);
    a.forward = memory + (2 * s->P + ABREAST) * s->P;
    a.likelihoods = a.forward + ABREAST * a.chain_stride;
    check_walk(&a.walk);
    *sound = 1;
    RP_TRY(forward_abreast(run, &a, sound));
    if (!*sound || !chains->marginals) return RP_OK;
    RP_TRY(backward_abreast(run, &a));
    for (int row = 0; chains->counts && row < count; row++) RP_TRY(count_abreast(run, &a, row));
    return RP_OK;
}

#endif

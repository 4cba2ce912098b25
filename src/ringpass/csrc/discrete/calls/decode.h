/* The heaviest configuration of a ring.
 *
 * One pass with a free start gives a configuration, and an upper bound for each first state. Only
 * states whose bound can still win get a pass of their own. Such a pass ends early at a checkpoint
 * where its bound has fallen too far, or where its scores run parallel to the free pass's, because
 * from there on the two are the same.
 *
 * That happens sooner where the evidence is strong, so the passes start at such a node, the cut.
 * Nodes are counted from there, and the closing edge is the one that leads back to it. */
#ifndef RP_DISCRETE_CALLS_DECODE_H
#define RP_DISCRETE_CALLS_DECODE_H

#include "../plan.h"
#include "../rows/viterbi.h"
#include "order.h"

#define MOST_CHECKPOINTS 160
#define MODERATE_NATS 30.0
#define FIRST_CHECKPOINT 4
#define DECODED_AHEAD 128 /* entries of the evidence */
#define TRACED_AHEAD 64   /* nodes */
#define RECENTRE_EVERY 32 /* nodes; keeps scores small, and so precise */

typedef struct decoder {
    int64_t D, P, cut;
    log_edge edge, closing;
    double *scores, *next, *numbers;
    double *entry;  /* the best closing move into each first state, credited to the free start */
    double *bounds; /* per first state */
    double *checkpoints;
    double checkpoint_shifts[MOST_CHECKPOINTS];
    uint8_t *pointers, *spare_pointers, *last_states; /* of pointer_size each */
    int32_t *list;
    rp_sum shift, nats; /* true score = score + shift + nats, the sum of the evidence shifts */
} decoder;

typedef struct decoding_job {
    const discrete_call *call;
    decoder *decoders;
    int64_t *order, rings_a_task;
} decoding_job;

RP_INLINE int64_t next_checkpoint(int64_t node) {
    return node + RP_MAX(FIRST_CHECKPOINT, node / 2);
}

static void take_decoder(decoder *d, rp_arena *arena, int64_t D, int64_t longest) {
    const int64_t P = padded(D);
    int64_t checkpoints = 0;
    for (int64_t node = FIRST_CHECKPOINT; node < longest; node = next_checkpoint(node))
        checkpoints++;
    d->D = D;
    d->P = P;
    take_log_edge(&d->edge, arena, D);
    take_log_edge(&d->closing, arena, D);
    d->scores = take_doubles(arena, P);
    d->next = take_doubles(arena, P);
    d->numbers = take_doubles(arena, P);
    d->entry = take_doubles(arena, P);
    d->bounds = take_doubles(arena, P);
    d->checkpoints = take_doubles(arena, checkpoints * P);
    d->spare_pointers = (uint8_t *)take(arena, P, pointer_size(P));
    d->last_states = (uint8_t *)take(arena, P, pointer_size(P));
    d->list = (int32_t *)take(arena, P, sizeof(int32_t));
    d->pointers = (uint8_t *)take(arena, rp_size_add(rp_size_mul(longest, D), P), pointer_size(P));
    for (int64_t j = 0; arena->base && j < P; j++) d->numbers[j] = (double)j;
}

/* Whether the largest of D logarithms is valid and so near zero that it need not be found. */
RP_INLINE int is_moderate(const double *logs, int64_t D, const int64_t P) {
    unsigned below = RP_ALL_LANES, above = 0;
    RP_UNROLL_BY_FOUR for (int64_t j = 0; j < P; j += RP_W) {
        const vd x = j < P - RP_W ? v_load(logs + j) : load_part(logs, D, j, -INFINITY);
        below &= m_bits(v_lt(x, v_set(MODERATE_NATS)));
        above |= m_bits(v_lt(v_set(-MODERATE_NATS), x));
    }
    return below == RP_ALL_LANES && above;
}

/* What is taken off a node's evidence: NaN if that is bad. */
RP_INLINE double evidence_shift(const double *logs, int64_t D, const int64_t P) {
    return !logs || is_moderate(logs, D, P) ? 0 : largest_log(logs, D);
}

RP_INLINE vd shifted_evidence(const double *logs, double shift, int64_t D, int64_t j,
                              const int64_t P) {
    if (!logs) return v_zero();
    const vd x = j < P - RP_W ? v_load(logs + j) : load_part(logs, D, j, -INFINITY);
    return v_sub(x, v_set(RP_MAX(shift, -DBL_MAX)));
}

/* scores = next + the node's evidence less its shift, which is returned. */
RP_INLINE double add_evidence(double *scores, const double *next, const double *logs, int64_t D) {
    const int64_t P = padded(D);
    const double shift = evidence_shift(logs, D, P);
    for (int64_t j = 0; j < P; j += RP_W)
        v_store(scores + j, v_add(v_load(next + j), shifted_evidence(logs, shift, D, j, P)));
    return shift;
}

/* The ring's own number for a node. */
RP_INLINE int64_t own_number(const decoder *d, const ring *r, int64_t node) {
    return node + d->cut - (node + d->cut < r->n ? 0 : r->n);
}

/* Have `e` hold the edge into a node, by its own number. */
RP_INLINE void load_edge_into(log_edge *e, const ring *r, int64_t node, int survey) {
    const double *source = node ? r->edges + (node - 1) * r->edge_stride : r->closing;
    if (e->source == source) return;
    pack_log_edge(e, source, (node ? &r->model->edges : closing_potentials(r->model))->logarithms,
                  r->D, survey);
}

static void advance_nodes(decoder *d, const ring *r, int64_t first, int64_t end, int record) {
    const int64_t D = d->D;
    double nats = 0;
    for (int64_t node = first; node < end; node++) {
        const int64_t own = own_number(d, r, node);
        load_edge_into(&d->edge, r, own, !r->edge_stride);
        best_step(d->next, record ? d->pointers + node * D * pointer_size(d->P) : d->spare_pointers,
                  &d->edge, d->scores, d->numbers, d->list, D);
        const double *logs = evidence_at(r, own);
        nats += add_evidence(d->scores, d->next, logs, D);
        for (int64_t j = 0; j < D; j += 8) rp_prefetch(logs, j + RP_MAX(DECODED_AHEAD, 2 * D));
    }
    rp_sum_add(&d->nats, nats);
}

/* The same for a few states whose one edge is packed already. The next node waits for every
 * operation, so the new scores stay in registers until they are complete. `sources` and P are
 * constants. */
RP_INLINE void advance_few(decoder *d, const ring *r, int64_t first, int64_t end, int record,
                           const int64_t sources, const int64_t P) {
    const int64_t D = d->D, stride = record ? D : 0;
    const viterbi_step s = {NULL, NULL, d->scores, d->edge.logs, d->numbers, P};
    const double *logs = evidence_at(r, own_number(d, r, first));
    uint8_t *pointers = record ? d->pointers + first * D : d->spare_pointers;
    double *scores = d->scores, nats = 0;
    for (int64_t node = first; node < end; node++, logs += D, pointers += stride) {
        const double shift = evidence_shift(logs, D, P);
        vd found[4];
        RP_UNROLL for (int64_t j = 0; j < P; j += RP_W) {
            const best_lanes best = best_of_all(&s, j, sources);
            found[j / RP_W] = v_add(best.score, shifted_evidence(logs, shift, D, j, P));
            v_store_uint8(pointers + j, best.source);
            if (j % 8 == 0) rp_prefetch(logs, j + DECODED_AHEAD);
        }
        RP_UNROLL for (int64_t j = 0; j < P; j += RP_W)
            v_store(scores + j, found[j / RP_W]);
        nats += shift;
    }
    rp_sum_add(&d->nats, nats);
}

/* States rounded up as advance_few takes them, or zero if it cannot. */
RP_INLINE int64_t few_sources(const decoder *d, const ring *r) {
    const int64_t sources = d->D <= 4 ? d->D : (d->D + 3) / 4 * 4;
    const int packed = !r->edge_stride && d->edge.source == r->edges;
    return packed && r->evidence && padded(sources) == d->P && d->P <= 4 * RP_W ? sources : 0;
}

/* Advance the scores of node first - 1 to those of node end - 1. */
static int advance(rp_run *run, decoder *d, const ring *r, int64_t first, int64_t end, int record) {
    for (int64_t stop; first < end; first = stop) {
        const int64_t origin = r->n - d->cut; /* where the ring's own numbers start again */
        stop = RP_MIN(first + RECENTRE_EVERY, end);
        switch (first <= origin && origin < stop ? 0 : few_sources(d, r)) {
        case 2: advance_few(d, r, first, stop, record, 2, padded(2)); break;
        case 3: advance_few(d, r, first, stop, record, 3, padded(3)); break;
        case 4: advance_few(d, r, first, stop, record, 4, padded(4)); break;
#if RP_W > 1
        case 8: advance_few(d, r, first, stop, record, 8, 8); break;
#endif
#if RP_W > 2
        case 12: advance_few(d, r, first, stop, record, 12, padded(12)); break;
        case 16: advance_few(d, r, first, stop, record, 16, 16); break;
#endif
#if RP_W > 4
        case 20: advance_few(d, r, first, stop, record, 20, 24); break;
        case 24: advance_few(d, r, first, stop, record, 24, 24); break;
#endif
        default: advance_nodes(d, r, first, stop, record);
        }
        const double top = largest_log(d->scores, d->P);
        if (top > -INFINITY) {
            for (int64_t j = 0; j < d->P; j += RP_W)
                v_store(d->scores + j, v_sub(v_load(d->scores + j), v_set(top)));
            rp_sum_add(&d->shift, top);
        }
        RP_TRY(rp_tick(run, RECENTRE_EVERY * d->D * (d->P / RP_W + 4)));
    }
    return RP_OK;
}

/* Begin a pass in one state, or with a free start if it is negative. */
static void begin_pass(decoder *d, const ring *r, int64_t state) {
    for (int64_t j = 0; j < d->P; j++)
        d->next[j] = state < 0 || j == state ? d->entry[j] : -INFINITY;
    d->shift = (rp_sum){0, 0};
    d->nats = (rp_sum){add_evidence(d->scores, d->next, evidence_at(r, d->cut), d->D), 0};
}

/* The best way to close the scores of the last node into `state`, with the start's credit undone.
 */
static double close_into(const decoder *d, int64_t state, int64_t *last) {
    double best = -INFINITY;
    for (int64_t j = 0; j < d->D; j++) {
        const double score = d->scores[j] + (d->closing.logs[j * d->P + state] - d->entry[state]);
        if (score > best) {
            best = score;
            *last = j;
        }
    }
    return best;
}

/* The greatest and the least lead of the scores over a checkpoint's, each allowing for rounding. */
static void compare_scores(const decoder *d, const double *reference, double *most, double *least) {
    vd high = v_set(-INFINITY), low = v_set(INFINITY);
    for (int64_t j = 0; j < d->P; j += RP_W) {
        const vd other = v_load(reference + j), lead = v_sub(v_load(d->scores + j), other);
        const vd slack = v_mul(v_abs(other), v_set(4 * DBL_EPSILON));
        const vm reachable = v_lt(v_set(-INFINITY), other);
        high = v_select(reachable, v_max(high, v_sub(lead, slack)), high);
        low = v_select(reachable, v_min(low, v_add(lead, slack)), low);
    }
    *most = v_largest(high);
    *least = v_smallest(low);
}

/* A configuration: its score (relative to the free pass's final shift), its last state, and the
 * node up to which it follows its own pass's pointers rather than the free pass's. */
typedef struct candidate {
    double score;
    int64_t first, last, own_until;
} candidate;

/* Replace `best` if the heaviest configuration that starts in `state` beats it. */
static int challenge(rp_run *run, decoder *d, const ring *r, int64_t state, double bound,
                     double free_shift, candidate *best) {
    int64_t done = 0, index = 0;
    begin_pass(d, r, state);
    for (int64_t node = FIRST_CHECKPOINT; node < r->n; node = next_checkpoint(node), index++) {
        double most, least;
        RP_TRY(advance(run, d, r, done + 1, node + 1, 0));
        done = node;
        compare_scores(d, d->checkpoints + index * d->P, &most, &least);
        const double score = bound + most + (rp_sum_value(d->shift) - d->checkpoint_shifts[index]);
        if (!(score > best->score)) return RP_OK;
        if (most - least <= RP_AGREEMENT) {
            *best = (candidate){score, state, pointer_at(d->last_states, state, d->P), node};
            return RP_OK;
        }
    }
    RP_TRY(advance(run, d, r, done + 1, r->n, 0));
    int64_t last = 0;
    const double score = close_into(d, state, &last) + (rp_sum_value(d->shift) - free_shift);
    if (score > best->score) *best = (candidate){score, state, last, r->n - 1};
    return RP_OK;
}

static int free_pass(rp_run *run, decoder *d, const ring *r) {
    int64_t done = 0, index = 0;
    const double *before = d->closing.source;
    load_edge_into(&d->closing, r, d->cut, 0);
    if (d->closing.source != before) {
        fill(d->scores, d->P, 0);
        best_step(d->entry, d->spare_pointers, &d->closing, d->scores, d->numbers, NULL, d->D);
    }
    begin_pass(d, r, -1);
    for (int64_t node = FIRST_CHECKPOINT; node < r->n; node = next_checkpoint(node), index++) {
        RP_TRY(advance(run, d, r, done + 1, node + 1, 1));
        done = node;
        memcpy(d->checkpoints + index * d->P, d->scores, (size_t)d->P * sizeof(double));
        d->checkpoint_shifts[index] = rp_sum_value(d->shift);
    }
    RP_TRY(advance(run, d, r, done + 1, r->n, 1));
    best_step(d->bounds, d->last_states, &d->closing, d->scores, d->numbers, NULL, d->D);
    for (int64_t j = 0; j < d->D; j++)
        d->bounds[j] = d->entry[j] > -INFINITY ? d->bounds[j] - d->entry[j] : -INFINITY;
    return RP_OK;
}

RP_INLINE int64_t most_promising(const decoder *d) {
    int64_t best = 0;
    for (int64_t j = 1; j < d->D; j++) best = d->bounds[j] > d->bounds[best] ? j : best;
    return best;
}

static void trace_back(const decoder *d, int64_t *states, int64_t node) {
    const int64_t D = d->D, P = d->P, row = D * pointer_size(P);
    int64_t state = states[node];
    for (const uint8_t *pointers = d->pointers + node * row; node > 0; pointers -= row) {
        states[--node] = state = pointer_at(pointers, state, P);
        /* Paths mostly stay where they are. */
        RP_PREFETCH((const void *)((uintptr_t)(pointers + state * pointer_size(P)) -
                                   (uintptr_t)(TRACED_AHEAD * row)));
    }
}

static int decode_ring(rp_run *run, decoder *d, const ring *r, int64_t *states,
                       double *log_weight) {
    RP_TRY(free_pass(run, d, r));
    const double free_shift = rp_sum_value(d->shift), nats = rp_sum_value(d->nats);
    candidate best = {-INFINITY, 0, pointer_at(d->last_states, most_promising(d), d->P), 0};
    if (fabs(nats) < INFINITY) {
        states[r->n - 1] = best.last;
        trace_back(d, states, r->n - 1);
        best.first = states[0];
        if (d->entry[best.first] > -INFINITY)
            best.score = d->scores[best.last] +
                         (d->closing.logs[best.last * d->P + best.first] - d->entry[best.first]);
        for (int64_t state = most_promising(d); d->bounds[state] > best.score;
             state = most_promising(d)) {
            RP_TRY(challenge(run, d, r, state, d->bounds[state], free_shift, &best));
            d->bounds[state] = -INFINITY;
        }
    }
    *log_weight = best.score > -INFINITY ? nats + (free_shift + best.score) : -INFINITY;
    if (*log_weight == -INFINITY) {
        for (int64_t node = 0; node < r->n; node++) states[node] = -1;
        return check_evidence(r);
    }
    if (!best.own_until && best.first == states[0]) return RP_OK;
    /* The winner joins the path already written at some node, and leaves it again near the start.
     */
    int64_t node = r->n - 1, state = best.last;
    for (; node >= best.own_until && states[node] != state; node--) {
        states[node] = state;
        if (node) state = pointer_at(d->pointers, node * d->D + state, d->P);
    }
    begin_pass(d, r, best.first);
    RP_TRY(advance(run, d, r, 1, best.own_until + 1, 1));
    trace_back(d, states, best.own_until);
    return RP_OK;
}

static void reverse_states(int64_t *states, int64_t count) {
    for (int64_t *left = states, *right = states + count - 1; left < right; left++, right--) {
        const int64_t state = *left;
        *left = *right, *right = state;
    }
}

static int decode_task(rp_run *run, void *argument, int64_t index, int thread) {
    const decoding_job *job = (const decoding_job *)argument;
    const discrete_call *call = job->call;
    const int64_t first = index * job->rings_a_task;
    for (int64_t at = first; at < RP_MIN(first + job->rings_a_task, call->batch->rings); at++) {
        const int64_t i = in_order(job->order, at);
        const ring r = ring_of(call, i);
        decoder *d = &job->decoders[thread];
        int64_t *states = call->states + r.first_node;
        d->cut = closing_potentials(r.model)->equal_rows ? 0 : strong_place(&r, 0, r.n - 1);
        RP_TRY(decode_ring(run, d, &r, states, call->out.log_partition + i));
        if (!d->cut) continue;
        note_path(&r, PATH_MOVED_STRETCH);
        reverse_states(states, r.n);
        reverse_states(states, d->cut);
        reverse_states(states + d->cut, r.n - d->cut);
    }
    return RP_OK;
}

static int decode_batch(rp_run *run, const discrete_call *call, rp_arena *arena) {
    const rp_discrete_batch *batch = call->batch;
    const int64_t D = call->model->states, longest = batch_longest(batch);
    const int useful = useful_workers(call, 40 + (double)(D * D) / RP_W);
    const int workers = (int)RP_MAX(1, RP_MIN(useful, batch->rings));
    decoding_job job = {call, NULL, take_order(arena, batch), rings_a_task(batch, longest)};
    decoder measured;
    job.decoders = (decoder *)take(arena, workers, sizeof(decoder));
    for (int i = 0; i < workers; i++)
        take_decoder(run ? &job.decoders[i] : &measured, arena, D, longest);
    if (!run) return RP_OK;
    sort_rings(job.order, batch);
    return rp_spread(run, workers, rp_ceil_div(batch->rings, job.rings_a_task), decode_task, &job);
}

#endif

/* The backward pass over a tile, which writes marginals and pairs.
 *
 * Backward messages reuse the forward scales, so forward * backward sums to the same share at
 * every node. What underflows here is therefore posterior mass below 2^-1000. */
#ifndef RP_DISCRETE_TILES_BACKWARD_H
#define RP_DISCRETE_TILES_BACKWARD_H

#include "pairs.h"

/* One of the terms whose sum is the posterior. */
typedef struct tile_term {
    double *forward, *scales;
    const double *checkpoints; /* null if those are kept for every node */
    double *end;      /* the last backward message, times the term's share over its weight */
    double *backward; /* the message that the pass has come to */
} tile_term;

/* Where the forward message is zero the backward one is unbounded, and irrelevant. */
RP_INLINE vd where_reached(vd backward, const double *forward) {
    return v_select(v_lt(v_zero(), v_load(forward)), backward, v_zero());
}

/* Where a backward pass over a span writes. */
typedef struct span_output {
    double *marginals; /* not normalised */
    double *departing; /* backward messages with their nodes' evidence */
    int adding, pairs;
    prefetcher *ahead;
    int64_t fetched; /* entries of it at each node */
} span_output;

RP_INLINE void backward_held(const tile *t, span s, span_output out, int lane, double *backward,
                             const int D, const int halves) {
    const double *potentials = shared_edge(t, 1);
    const int64_t mask = t->rescale_mask;
    const int checked = t->checked;
    vd held[MOST_HELD][2];
    EACH_HELD(j, h) held[j][h] = v_load(backward + held_at(j, h));
    for (int64_t node = s.end - 1; node >= s.first; node--) {
        const int64_t at = (node - s.first) * D * LANES;
        const double *forward = s.forward + at;
        double *marginal = out.marginals + lane + at;
        if (checked)
            EACH_HELD(j, h) held[j][h] = where_reached(held[j][h], forward + held_at(j, h));
        if (out.adding) {
            EACH_HELD(j, h)
                v_store(marginal + held_at(j, h), v_fma(v_load(forward + held_at(j, h)), held[j][h],
                                                        v_load(marginal + held_at(j, h))));
        } else {
            EACH_HELD(j, h)
                v_store(marginal + held_at(j, h),
                        v_mul(v_load(forward + held_at(j, h)), held[j][h]));
        }
        prefetch_some(out.ahead, (out.fetched * halves + 1) / 2);
        if (!node) break;
        EACH_HELD(j, h) held[j][h] = v_mul(held[j][h], v_load(s.evidence + at + held_at(j, h)));
        if (rescales(node, mask))
            EACH_HELD(j, h)
                held[j][h] =
                    v_mul(held[j][h], v_load(s.scales + (node - s.first) * LANES + h * RP_W));
        if (out.pairs)
            EACH_HELD(j, h) v_store(out.departing + lane + at + held_at(j, h), held[j][h]);
        cross_held(held, potentials, D, halves);
    }
    EACH_HELD(j, h) v_store(backward + held_at(j, h), held[j][h]);
}

static void backward_stored(const tile *t, span s, span_output out, double *backward) {
    const int64_t D = t->D, mask = t->rescale_mask;
    const int checked = t->checked;
    for (int64_t node = s.end - 1; node >= s.first; node--) {
        const int64_t at = (node - s.first) * D * LANES;
        const double *forward = s.forward + at, *evidence = s.evidence + at;
        double *marginal = out.marginals + at, *departing = out.departing + (out.pairs ? at : 0);
        for (int64_t j = 0; checked && j < D * LANES; j += RP_W)
            v_store(backward + j, where_reached(v_load(backward + j), forward + j));
        EACH_STATE(j)
            EACH_HALF(h) {
                const vd message = v_load(backward + j + h);
                const vd before = out.adding ? v_load(marginal + j + h) : v_zero();
                v_store(marginal + j + h, v_fma(v_load(forward + j + h), message, before));
                v_store(departing + j + h, v_mul(v_load(evidence + j + h), message));
            }
        prefetch_some(out.ahead, out.fetched);
        if (!node) break;
        if (rescales(node, mask)) scale_lanes(departing, D, s.scales + (node - s.first) * LANES);
        cross_lanes(t, backward, departing, node - 1, 1);
    }
}

/* The longest chain that is shorter than `nodes`, or zero. */
RP_INLINE int64_t previous_length(const tile *t, int64_t nodes) {
    int64_t previous = 0;
    for (int lane = 0; nodes > t->shortest && lane < LANES; lane++)
        if (t->chains[lane].length < nodes) previous = RP_MAX(previous, t->chains[lane].length);
    return previous;
}

/* A term's message goes from the last node of a chunk to the node before it, or stays at node 0.
 * Chains that end in the chunk join on the way. */
static void backward_chunk(tile *t, const tile_term *term, int64_t chunk, int64_t end, int adding,
                           prefetcher *ahead, int64_t fetched) {
    const int64_t size = t->D * LANES;
    span_output out = {NULL, NULL, adding, wants_pairs(&t->chains[0].out), ahead, fetched};
    for (int64_t first; end > chunk; end = first) {
        for (int h = 0; end >= t->shortest && h < LANES; h += RP_W) {
            const vm joins = v_eq(v_load(t->lengths + h), v_set((double)end));
            for (int64_t j = h; j < size; j += LANES)
                v_store(term->backward + j,
                        v_select(joins, v_load(term->end + j), v_load(term->backward + j)));
        }
        first = RP_MAX(chunk, previous_length(t, end));
        const span s = span_of(t, first, end);
        out.marginals = t->staging + (first - chunk) * size;
        out.departing = t->departing + (first - chunk) * size;
        WITH_HELD(
            t,
            backward_held(t, span_from_lane(s, lane), out, lane, term->backward + lane, D, halves),
            backward_stored(t, s, out, term->backward))
    }
}

/* The totals differ from one only by rounding, which adds up too slowly to matter within a chunk.
 */
static void store_marginals(const tile *t, int64_t first, int64_t end) {
    double factors[LANES];
    EACH_HALF(h) {
        vd total = v_zero();
        for (int64_t j = h; j < t->D * LANES; j += LANES)
            total = v_add(total, v_load(t->staging + j));
        v_store(factors + h, v_div(v_set(1), total));
    }
    scatter_lanes(&t->marginal_runs, first * t->D, end * t->D, t->staging, factors, 1, 0);
}

/* Write the sum of the terms to the chains' results. Pair counts stay in t->counts. */
static int pass_backward(rp_run *run, tile *t, const tile_term *terms, int64_t count) {
    const int64_t D = t->D, fetched = rp_ceil_div(D, count);
    const ring_output *wanted = &t->chains[0].out;
    runs each;
    for (int lane = 0; lane < LANES; lane++) {
        const chain *c = &t->chains[lane];
        set_run(&each, lane, c->out.pair_marginals, (c->length - 1) * D * D);
    }
    if (wanted->pair_counts) clear_lanes(t->counts, D * D);
    t->packed = 0;
    for (int64_t i = 0; i < count; i++) clear_lanes(terms[i].backward, D);
    for (int64_t end = t->length, first; end > 0; end = first) {
        first = (end - 1) & ~(t->chunk - 1);
        prefetcher ahead = prefetch_from(&t->marginal_runs, (first - t->chunk) * D, first * D);
        for (int64_t i = 0; i < count; i++) {
            t->forward = terms[i].forward, t->scales = terms[i].scales;
            if (terms[i].checkpoints) replay_chunk(t, terms[i].checkpoints, first, end);
            backward_chunk(t, &terms[i], first, end, i > 0, &ahead, fetched);
            if (wants_pairs(wanted))
                add_tile_pairs(t, wanted->pair_marginals ? &each : NULL, i > 0, first, end);
        }
        store_marginals(t, first, end);
        RP_TRY(rp_tick(run, count * t->chunk * tile_step_cost(D)));
    }
    count_panels(t);
    if (wanted->pair_counts && t->layout != EDGES_PER_NODE) times_edge(t, t->counts, 0);
    return RP_OK;
}

#endif

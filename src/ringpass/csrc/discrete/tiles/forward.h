/* The forward pass over a tile. */
#ifndef RP_DISCRETE_TILES_FORWARD_H
#define RP_DISCRETE_TILES_FORWARD_H

#include "loss.h"

RP_INLINE int rescales(int64_t node, int64_t mask) { return !(node & mask) || node == 1; }

/* Take a power of two out of a message with this largest entry. */
RP_INLINE void take_exponent(vd top, double *exponents, double *scales) {
    const vd exponent = scale_exponent(top), factor = v_scale(v_set(1), v_sub(v_zero(), exponent));
    v_store(exponents, v_add(v_load(exponents), exponent));
    v_store(scales, factor);
}

/* Some nodes of one chunk, and the places of the first one's entries. */
typedef struct span {
    int64_t first, end;
    const double *evidence;
    double *forward, *scales;
} span;

RP_INLINE span span_of(const tile *t, int64_t first, int64_t end) {
    const int64_t size = t->D * LANES, at = message_slot(t, first);
    return (span){first, end, t->evidence + slot(t, first) * size, t->forward + at * size,
                  t->scales + at * LANES};
}

RP_INLINE span span_from_lane(span s, int lane) {
    return (span){s.first, s.end, s.evidence + lane, s.forward + lane, s.scales + lane};
}

/* Scaling by the message before keeps the maximum off the critical path. */
RP_INLINE void forward_held(const tile *t, span s, const double *previous, double *exponents,
                            const int D, const int halves) {
    const double *potentials = shared_edge(t, 0);
    const int64_t mask = t->rescale_mask;
    vd held[MOST_HELD][2];
    EACH_HELD(j, h) held[j][h] = v_load(previous + held_at(j, h));
    for (int64_t node = s.first; node < s.end; node++) {
        if (rescales(node, mask)) {
            vd tops[2] = {v_zero(), v_zero()};
            EACH_HELD(j, h) tops[h] = v_max(tops[h], held[j][h]);
            RP_UNROLL for (int h = 0; h < halves; h++)
                take_exponent(tops[h], exponents + h * RP_W, s.scales + h * RP_W);
        }
        cross_held(held, potentials, D, halves);
        if (rescales(node, mask))
            EACH_HELD(j, h) held[j][h] = v_mul(held[j][h], v_load(s.scales + h * RP_W));
        EACH_HELD(j, h) held[j][h] = v_mul(held[j][h], v_load(s.evidence + held_at(j, h)));
        EACH_HELD(j, h) v_store(s.forward + held_at(j, h), held[j][h]);
        s.evidence += D * LANES, s.forward += D * LANES, s.scales += LANES;
    }
}

static void forward_stored(const tile *t, span s, const double *previous, double *exponents) {
    const int64_t D = t->D, mask = t->rescale_mask;
    for (int64_t node = s.first; node < s.end; node++) {
        cross_lanes(t, s.forward, previous, node - 1, 0);
        if (rescales(node, mask)) {
            EACH_HALF(h)
                take_exponent(largest_in_lanes(previous + h, D), exponents + h, s.scales + h);
            scale_lanes(s.forward, D, s.scales);
        }
        EACH_STATE(j)
            EACH_HALF(h)
                v_store(s.forward + j + h,
                        v_mul(v_load(s.forward + j + h), v_load(s.evidence + j + h)));
        previous = s.forward;
        s.evidence += D * LANES, s.forward += D * LANES, s.scales += LANES;
    }
}

/* Forward messages of nodes first ... end - 1, all in one chunk, from that of node first - 1. */
static void forward_nodes(const tile *t, int64_t first, int64_t end, const double *previous,
                          double *exponents) {
    const span s = span_of(t, first, end);
    WITH_HELD(
        t, forward_held(t, span_from_lane(s, lane), previous + lane, exponents + lane, D, halves),
        forward_stored(t, s, previous, exponents))
}

/* The shortest chain that is longer than `nodes`. */
RP_INLINE int64_t next_length(const tile *t, int64_t nodes) {
    int64_t next = t->length;
    for (int lane = 0; lane < LANES; lane++)
        if (t->chains[lane].length > nodes) next = RP_MIN(next, t->chains[lane].length);
    return next;
}

/* Write the forward messages of nodes first ... end - 1, each scaled to sum to one. */
static void store_forward(tile *t, int64_t first, int64_t end) {
    const int64_t D = t->D, size = D * LANES;
    const double *forward = t->forward + message_slot(t, first) * size;
    double *staging = t->staging;
    prefetcher ahead = prefetch_from(&t->marginal_runs, end * t->D, (end + t->chunk) * t->D);
    for (int64_t at = 0; at < (end - first) * size; at += size) {
        vd factors[2] = {v_zero(), v_zero()};
        for (int64_t j = at; j < at + size; j += LANES)
            EACH_HALF(h) factors[h / RP_W] = v_add(factors[h / RP_W], v_load(forward + j + h));
        EACH_HALF(h) factors[h / RP_W] = v_div(v_set(1), factors[h / RP_W]);
        for (int64_t j = at; j < at + size; j += LANES)
            EACH_HALF(h)
                v_store(staging + j + h, v_mul(v_load(forward + j + h), factors[h / RP_W]));
        prefetch_some(&ahead, D);
    }
    scatter_lanes(&t->marginal_runs, first * t->D, end * t->D, t->staging, NULL, 1, 0);
}

/* out[j][lane] = values[j][lane] for j < count, in the lanes whose chains have this length. */
static void keep_ending(const tile *t, int64_t length, double *out, const double *values,
                        int64_t count) {
    EACH_HALF(h) {
        const vm ends = v_eq(v_load(t->lengths + h), v_set((double)length));
        for (int64_t j = h; j < count * LANES; j += LANES)
            v_store(out + j, v_select(ends, v_load(values + j), v_load(out + j)));
    }
}

/* Pass forward from t->start to t->last, loading on the way unless that is done. Any
 * `checkpoints` get the start, and then the message before each further chunk. */
static int pass_forward(rp_run *run, tile *t, double *checkpoints) {
    const int64_t size = t->D * LANES;
    double exponents[LANES] = {0};
    int64_t stop = t->shortest;
    copy_lanes(t->forward, t->start, t->D);
    if (t->checked) begin_loss(t);
    for (int64_t node = 0, end; node < t->length; node = end) {
        const int starts_chunk = (node & (t->chunk - 1)) == 0;
        const double *previous = t->forward + message_slot(t, RP_MAX(node - 1, 0)) * size;
        if (starts_chunk && checkpoints) {
            copy_lanes(checkpoints, previous, t->D);
            checkpoints += size;
        }
        const int fresh = starts_chunk && !is_preloaded(t);
        end = RP_MIN(stop, (node | (t->chunk - 1)) + 1);
        if (fresh) load_evidence(t, node);
        /* The step into a chunk still needs the previous chunk's edge, which loading may overwrite.
         */
        if (fresh && t->layout == EDGES_PER_NODE) end = node + 1;
        if (end > 1) forward_nodes(t, RP_MAX(node, 1), end, previous, exponents);
        if (t->checked) follow_loss(t, node, end);
        if (fresh) load_edges(t, node);
        if (t->chains[0].out.forward_only) store_forward(t, node, end);
        if (end == stop) {
            keep_ending(t, stop, t->last, t->forward + message_slot(t, end - 1) * size, t->D);
            keep_ending(t, stop, t->exponents, exponents, 1);
            if (t->checked) keep_ending(t, stop, t->last_loss, t->loss, t->D);
            if (stop < t->length) stop = next_length(t, stop);
        }
        RP_TRY(rp_tick(run, (end - node) * tile_step_cost(t->D)));
    }
    return RP_OK;
}

/* Find a chunk's forward messages again, with the one before them. */
static void replay_chunk(tile *t, const double *checkpoints, int64_t first, int64_t end) {
    const int64_t size = t->D * LANES;
    double *previous = first ? t->forward - size : t->forward, unused[LANES] = {0};
    copy_lanes(previous, checkpoints + (first >> rp_lowest_bit((unsigned)t->chunk)) * size, t->D);
    if (end > 1) forward_nodes(t, RP_MAX(first, 1), end, previous, unused);
}

/* The logarithm of the scale that a lane's evidence (after its first node) and edges were given. */
RP_INLINE double lane_nats(const tile *t, int lane) {
    return rp_sum_value(t->nats[lane]) +
           (double)(t->chains[lane].length - 1) * t->edge_log_scales[lane];
}

#endif

/* The posteriors of a tile's edges: forward message times edge times departing backward message. */
#ifndef RP_DISCRETE_TILES_PAIRS_H
#define RP_DISCRETE_TILES_PAIRS_H

#include "forward.h"

/* The factors of some outer products: two sets of messages, each `stride` doubles after the last.
 */
typedef struct outer_products {
    const double *left, *right; /* at states i and j of the first */
    int64_t left_stride, right_stride, count;
} outer_products;

/* Add their sum to the block of t->counts from (i, j) on. What is read beyond the last state is
 * ignored. */
RP_INLINE void count_block(tile *t, outer_products p, int64_t i, int64_t j, const int height,
                           const int width) {
    const int64_t D = t->D;
    double *first = t->counts + (i * D + j) * LANES;
    for (int h = 0; h < LANES; h += RP_W) {
        const double *left = p.left + h, *right = p.right + h;
        double *counts = first + h;
        vd sums[16], lefts[4];
        RP_UNROLL for (int a = 0; a < height * width; a++)
            sums[a] = v_zero();
        for (int64_t step = 0; step < p.count;
             step++, left += p.left_stride, right += p.right_stride) {
            RP_UNROLL for (int a = 0; a < height; a++)
                lefts[a] = v_load(left + a * LANES);
            RP_UNROLL for (int b = 0; b < width; b++) {
                const vd factor = v_load(right + b * LANES);
                RP_UNROLL for (int a = 0; a < height; a++)
                    sums[a * width + b] = v_fma(lefts[a], factor, sums[a * width + b]);
            }
        }
        RP_UNROLL for (int a = 0; a < height; a++) RP_UNROLL
            for (int b = 0; b < width; b++) {
                if (i + a >= D || j + b >= D) continue;
                double *count = counts + (a * D + b) * LANES;
                v_store(count, v_add(v_load(count), sums[a * width + b]));
            }
    }
}

/* Append `count` messages to panels[D / width][COUNTED_STEPS][width][LANES], after the first `at`.
 */
RP_INLINE void pack_panels(double *panels, const double *messages, int64_t D, int64_t at,
                           int64_t count, const int width) {
    for (int64_t step = at; step < at + count; step++, messages += D * LANES)
        for (int64_t i = 0; i < D; i += width) RP_UNROLL
            for (int a = 0; a < width; a++)
                copy_lanes(panels + (i * COUNTED_STEPS + step * width + a) * LANES,
                           messages + RP_MIN(i + a, D - 1) * LANES, 1);
}

RP_NOINLINE void count_largest_block(tile *t, const outer_products *p, int64_t i, int64_t j) {
    count_block(t, *p, i, j, COUNT_BLOCK, PANEL_WIDTH);
}

static void count_panels(tile *t) {
    for (int64_t j = 0; t->packed && j < t->D; j += PANEL_WIDTH)
        for (int64_t i = 0; i < t->D; i += COUNT_BLOCK) {
            const outer_products p = {t->panels[0] + i * COUNTED_STEPS * LANES,
                                      t->panels[1] + j * COUNTED_STEPS * LANES, COUNT_BLOCK * LANES,
                                      PANEL_WIDTH * LANES, t->packed};
            count_largest_block(t, &p, i, j);
        }
    t->packed = 0;
}

/* Count the outer products of some messages. With many states the counts spill from the first
 * cache, so the messages wait in panels until there are enough to pay for a pass over them. */
static void count_steps(tile *t, const double *forward, const double *departing, int64_t count) {
    const int64_t D = t->D, block = count_block_side(D);
    if (D >= FEWEST_PANEL_STATES) {
        if (t->packed + count > COUNTED_STEPS) count_panels(t);
        pack_panels(t->panels[0], forward, D, t->packed, count, COUNT_BLOCK);
        pack_panels(t->panels[1], departing, D, t->packed, count, PANEL_WIDTH);
        t->packed += count;
        return;
    }
    for (int64_t i = 0; i < D; i += block)
        for (int64_t j = 0; j < D; j += block) {
            const outer_products p = {forward + i * LANES, departing + j * LANES, D * LANES,
                                      D * LANES, count};
            if (block == 2) count_block(t, p, i, j, 2, 2);
            else if (block == 3 || COUNT_BLOCK == 3) count_block(t, p, i, j, 3, 3);
            else count_largest_block(t, &p, i, j);
        }
}

/* out[i][j] = factor[i][j] * the edge that leaves `node`. */
static void times_edge(const tile *t, double *out, int64_t node) {
    const int64_t D = t->D;
    for (int64_t i = 0; i < D; i++)
        for (int64_t j = 0; j < D; j++)
            EACH_HALF(h) {
                const int64_t at = (i * D + j) * LANES + h;
                const vd potential = t->layout == EDGES_SHARED
                                         ? v_set(t->shared[0]->plain[i * t->shared[0]->stride + j])
                                         : v_load(lane_edge(t, node) + at);
                v_store(out + at, v_mul(v_load(out + at), potential));
            }
}

/* The pairs of the edges that arrive at nodes first ... end - 1, from t->departing. Counts under
 * one shared edge are multiplied by it only at the end. */
static void add_tile_pairs(tile *t, const runs *each, int adding, int64_t first, int64_t end) {
    const int64_t D = t->D, size = D * LANES, skipped = first == 0;
    const double *forward = t->forward + (message_slot(t, first) + skipped - 1) * size;
    const double *departing = t->departing + skipped * size;
    if (!each && t->layout != EDGES_PER_NODE) {
        count_steps(t, forward, departing, end - first - skipped);
        return;
    }
    for (int64_t node = first + skipped - 1; node < end - 1;
         node++, forward += size, departing += size) {
        for (int64_t i = 0; i < size; i += LANES)
            for (int64_t j = 0; j < size; j += LANES)
                EACH_HALF(h)
                    v_store(t->pairs + i * D + j + h,
                            v_mul(v_load(forward + i + h), v_load(departing + j + h)));
        times_edge(t, t->pairs, node);
        if (each) {
            scatter_lanes(each, node * D * D, (node + 1) * D * D, t->pairs, NULL, 1, adding);
            continue;
        }
        for (int64_t at = 0; at < D * size; at += RP_W)
            v_store(t->counts + at, v_add(v_load(t->counts + at), v_load(t->pairs + at)));
    }
}

/* Write a D x D matrix of each lane to its chain's pair counts. */
static void store_counts(const tile *t) {
    runs counts;
    for (int lane = 0; lane < LANES; lane++)
        set_run(&counts, lane, t->chains[lane].out.pair_counts, t->D * t->D);
    scatter_lanes(&counts, 0, t->D * t->D, t->counts, NULL, INFINITY, 0);
}

#endif

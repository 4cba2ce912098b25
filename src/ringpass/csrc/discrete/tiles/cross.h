/* The messages of a tile crossing one edge. Messages are [D][LANES]. */
#ifndef RP_DISCRETE_TILES_CROSS_H
#define RP_DISCRETE_TILES_CROSS_H

#include "tile.h"

#define EACH_STATE(j) RP_UNROLL_BY_FOUR for (int64_t j = 0; j < D * LANES; j += LANES)

/* Messages of so few states stay in registers from node to node. */
#define MOST_HELD 8

/* Run `few` with the state count as a constant if the message can be held, and else `many`. */
#define WITH_HELD(t, few, many) \
    switch ((t)->layout == EDGES_SHARED && (RP_W > 1 || (t)->D <= 4) ? (t)->D : 0) { \
    case 2: ON_HELD(2, few) break; \
    case 3: ON_HELD(3, few) break; \
    case 4: ON_HELD(4, few) break; \
    case 5: ON_HELD(5, few) break; \
    case 6: ON_HELD(6, few) break; \
    case 7: ON_HELD(7, few) break; \
    case 8: ON_HELD(8, few) break; \
    default: many; \
    }
/* Both halves of the lanes fit at once, or else one follows the other from `lane` on. */
#define ON_HELD(states, call) \
    for (int lane = 0; lane < LANES; lane += (states <= 4 ? 2 : 1) * RP_W) { \
        const int D = states, halves = states <= 4 ? 2 : 1; \
        call; \
    }
#define EACH_HELD(j, h) \
    RP_UNROLL for (int j = 0; j < D; j++) RP_UNROLL \
        for (int h = 0; h < halves; h++)

RP_INLINE int64_t held_at(int j, int h) { return j * LANES + h * RP_W; }

/* The shared edge as a product with lanes takes it. */
RP_INLINE const double *shared_edge(const tile *t, const int backward) {
    return t->shared[!backward]->plain;
}

RP_INLINE void cross_held(vd held[][2], const double *potentials, const int D, const int halves) {
    vd sums[MOST_HELD][2];
    const int64_t stride = edge_stride(padded(D));
    EACH_HELD(j, h) sums[j][h] = v_mul(v_set(potentials[j * stride]), held[0][h]);
    RP_UNROLL for (int i = 1; i < D; i++)
        EACH_HELD(j, h)
            sums[j][h] = v_fma(v_set(potentials[j * stride + i]), held[i][h], sums[j][h]);
    EACH_HELD(j, h) held[j][h] = sums[j][h];
}

RP_INLINE void cross_own_edges(double *out, const double *in, const double *potentials,
                               int64_t down, int64_t across, const int64_t D) {
    for (int64_t j = 0; j < D * LANES; j += LANES) {
        vd sums[2] = {v_zero(), v_zero()};
        EACH_STATE(i) {
            const double *potential = potentials + i * down + j * across;
            EACH_HALF(h)
                sums[h / RP_W] = v_fma(v_load(potential + h), v_load(in + i + h), sums[h / RP_W]);
        }
        EACH_HALF(h) v_store(out + j + h, sums[h / RP_W]);
    }
}

/* out = in * the edge that leaves `node`, or that edge * in. */
RP_NOINLINE void cross_lanes(const tile *t, double *out, const double *in, int64_t node,
                             int backward) {
    const int64_t states = t->D;
    if (t->layout == EDGES_SHARED) {
        const product p = {
            out, shared_edge(t, backward), in, LANES, edge_stride(padded(states)), 1, LANES, states,
            NULL};
        product_panel(&p, states, 0, 2);
        return;
    }
    WITH_STATES(states,
                cross_own_edges(out, in, lane_edge(t, node), backward ? 1 : D, backward ? D : 1, D))
}

/* The exponent that brings a message with this largest entry to [1, 2). */
RP_INLINE vd scale_exponent(vd top) { return v_exponent(v_max(top, v_set(0x1p-900))); }

#endif

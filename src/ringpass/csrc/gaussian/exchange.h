/* A worker's scratch memory, and what the lanes exchange with the next level. */
#ifndef RP_GAUSSIAN_EXCHANGE_H
#define RP_GAUSSIAN_EXCHANGE_H

#include "any_size.h"
#include "lanes.h"
#include "level.h"
#include "observer.h"

/* Pivots between these have normal reciprocals. */
#define SMALLEST_PIVOT 0x1p-1020
#define LARGEST_PIVOT 0x1p1020

typedef struct scratch {
    lanes at;
    stream diagonal, coupling, mean, deviates, covariances, cross;
    observer observer;
    vd *blocks[8], *vectors;
    vd *factor, *x, *scales, *gains, *anchor_gains; /* an entry for each step */
} scratch;

static int64_t take_scratch(scratch *s, const rp_level *level, void *memory) {
    const rp_system *system = &level->system;
    rp_arena arena = rp_arena_on(memory);
    int64_t d = system->d, steps = level->longest;
    int64_t inverted = system->covariances ? steps : 0, solved = system->x ? steps + 1 : 0;
    int eliminating = level->factor_use != RP_FACTOR_REUSE;
    stream_take(&s->diagonal, &arena, d * d);
    stream_take(&s->coupling, &arena, d * d);
    stream_take(&s->mean, &arena, d);
    stream_take(&s->deviates, &arena, d);
    stream_take(&s->covariances, &arena, inverted ? d * d : 0);
    stream_take(&s->cross, &arena, inverted ? d * d : 0);
    memset(&s->observer, 0, sizeof s->observer);
    if (system->y.data) observer_take(&s->observer, &arena, system);
    /* The odd vector keeps blocks of 4 KiB out of each other's cache sets. */
    for (int i = 0; i < 8; i++)
        s->blocks[i] = (vd *)rp_take(&arena, eliminating ? d * d + 1 : 0, sizeof(vd));
    s->vectors = (vd *)rp_take(&arena, 3 * d, sizeof(vd));
    s->x = (vd *)rp_take(&arena, solved * d + RP_W, sizeof(vd));
    s->factor = (vd *)rp_take(&arena, solved || inverted ? steps * rp_packed(d) : 0, sizeof(vd));
    s->scales = (vd *)rp_take(&arena, inverted * d, sizeof(vd));
    s->gains = (vd *)rp_take(&arena, inverted * d * d, sizeof(vd));
    s->anchor_gains = (vd *)rp_take(&arena, inverted * d * d, sizeof(vd));
    return rp_arena_bytes(&arena);
}

static void load_piece(vd *x, rp_blocks blocks, const lanes *at, int64_t d) {
    stream whole = {x, d, 0, 0, 0, 0, {NULL}};
    stream_open(&whole, blocks, at);
    if (whole.stride) gather(x, whole.source, at, d, 0, at->longest);
    else
        for (int64_t i = d; i < at->longest * d; i++) x[i] = x[i - d];
}

/* Add each lane to a field of its piece's tally. */
RP_NOINLINE void report(const rp_level *level, const lanes *at, size_t field, vd values) {
    double each[RP_W];
    v_store(each, values);
    EACH_LANE(l) {
        if (at->length[l]) *(double *)((char *)(level->tallies + at->slot[l]) + field) += each[l];
    }
}

/* The product of the pivots, and the first step at which one was not positive. */
typedef struct pivot_tally {
    vd mantissa, exponent, failed;
} pivot_tally;

RP_INLINE pivot_tally start_tally(void) {
    return (pivot_tally){v_set(1.0), v_zero(), v_set(DBL_MAX)};
}

RP_INLINE void tally_pivot(pivot_tally *tally, vd pivot, vm active, int64_t step) {
    pivot = v_select(active, pivot, v_set(1.0));
    vm good = m_and(v_le(v_set(SMALLEST_PIVOT), pivot), v_le(pivot, v_set(LARGEST_PIVOT)));
    if (!m_all(good))
        tally->failed = v_select(good, tally->failed, v_min(tally->failed, v_set((double)step)));
    vd product = v_mul(tally->mantissa, pivot);
    tally->exponent = v_add(tally->exponent, v_exponent(product));
    tally->mantissa = v_mantissa(product);
}

RP_INLINE vd log_product(pivot_tally tally) {
    return v_fma(tally.exponent, v_set(RP_LN2), v_log(tally.mantissa));
}

RP_INLINE void hand_over_tally(const rp_level *level, const lanes *at, pivot_tally tally) {
    double failed[RP_W];
    v_store(failed, tally.failed);
    report(level, at, offsetof(rp_summary, log_determinant), log_product(tally));
    EACH_LANE(l) {
        if (failed[l] < DBL_MAX)
            level->tallies[at->slot[l]].failed = at->node[l] + (int64_t)failed[l];
    }
}

/* The last node of a piece that is a whole ring has two ties to its anchor. They may all but
 * cancel, and eliminating with each apart would square the condition number, so the fill moves
 * into the coupling. */
RP_NOINLINE void join_ties(vd *joined, const vd *coupling, vd *fill, const lanes *at, int64_t step,
                           int64_t size) {
    double whole[RP_W];
    EACH_LANE(l) whole[l] = at->next[l] == at->slot[l] ? (double)at->length[l] : 0.0;
    vm closing = v_eq(v_load(whole), v_set((double)(step + 1)));
    for (int64_t i = 0; i < size; i++) {
        joined[i] = v_select(closing, v_add(coupling[i], fill[i]), coupling[i]);
        fill[i] = v_select(closing, v_zero(), fill[i]);
    }
}

/* For the pieces that end before `step`. `fill` is null once it has been dropped. */
RP_NOINLINE void hand_over_matrices(const rp_level *level, const lanes *at, int64_t step,
                                    vd *anchor, vd *inflow, vd *fill) {
    int64_t d = level->system.d;
    EACH_LANE(l) {
        if (at->length[l] != step) continue;
        double *coupling = level->reduced.coupling + at->slot[l] * d * d;
        read_lane(level->reduced.diagonal + at->slot[l] * d * d, anchor, l, d * d);
        read_lane(level->reduced.diagonal_inflow + at->next[l] * d * d, inflow, l, d * d);
        for (int64_t i = 0; i < d; i++)
            for (int64_t j = 0; j < d; j++)
                coupling[i * d + j] = fill ? *lane_of(fill + j * d + i, l) : 0.0;
    }
}

/* For the pieces that end before `step`; tells whether any has correlated anchors. */
RP_NOINLINE int take_over_covariances(const rp_level *level, const lanes *at, int64_t step,
                                      vd *later, vd *link) {
    int64_t d = level->system.d;
    int linked = 0;
    EACH_LANE(l) {
        if (at->length[l] != step) continue;
        const double *cross = level->reduced.cross_covariances + at->slot[l] * d * d;
        write_lane(later, l, level->reduced.covariances + at->next[l] * d * d, d * d);
        for (int64_t i = 0; i < d; i++)
            for (int64_t j = 0; j < d; j++) {
                *lane_of(link + j * d + i, l) = cross[i * d + j];
                linked |= cross[i * d + j] != 0;
            }
    }
    return linked;
}

#endif

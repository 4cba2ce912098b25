/* Block elimination along the pieces in the lanes, and the way back for the covariances.
 * Included once for each FIXED size, after blocks.h.
 *
 * With S the pivot block, C the coupling to the next node and F the fill, the tie to the anchor,
 *     x[k] = S^-1 C x[k + 1] + S^-1 F x[anchor] + noise of covariance S^-1. */
#include "../common/tolerances.h"
#include "exchange.h"
#include "lanes.h"
#include "observer.h"

/* The packed lower half of J's diagonal block. */
RP_INLINE void SIZED(assemble)(vd *block, const rp_system *system, scratch *s, int64_t step) {
    const int64_t d = SIZE(system->d);
    const vd *diagonal = stream_at(&s->diagonal, &s->at, step);
    if (system->y.data) {
        observer_at(&s->observer, system, &s->at, step);
        const vd *information = s->observer.information;
        EACH(i, d)
            EACH(j, i + 1)
                block[rp_packed(i) + j] = v_add(diagonal[i * d + j], information[i * d + j]);
    } else {
        EACH(i, d)
            EACH(j, i + 1) block[rp_packed(i) + j] = diagonal[i * d + j];
    }
    if (system->shift != 0) {
        /* A row of zeros is semidefinite too. */
        vd least = v_set(system->shift < 0 ? 4 * SMALLEST_PIVOT : 0.0);
        EACH(i, d) {
            vd *entry = block + rp_packed(i) + i;
            *entry = v_add(v_fnma(v_set(system->shift), *entry, *entry), least);
        }
    }
}

/* Leaves the pivot blocks in `factor`, if there is one. RP_REDUCE writes the next level's matrix
 * and `reach`; RP_EXPAND keeps the gains D^-1 L^-1 C and D^-1 L^-1 F for `invert`. */
static int SIZED(eliminate)(rp_run *run, const rp_level *level, int phase, scratch *s, vd *factor,
                            int64_t *reach) {
    const rp_system *system = &level->system;
    const lanes *at = &s->at;
    const int64_t d = SIZE(system->d), dd = d * d, longest = at->longest;
    const int reducing = phase == RP_REDUCE, first = !level->last;
    vd local[FIXED ? 4 * FIXED * FIXED + 2 * FIXED : 1];
    vd *block = FIXED ? local : s->blocks[0], *swept = FIXED ? local + dd : s->blocks[1];
    vd *scaled = FIXED ? local + 2 * dd : s->blocks[2];
    vd *passed = FIXED ? local + 3 * dd : s->blocks[3]; /* C' S^-1 C of the step before */
    vd *pivots = FIXED ? local + 4 * dd : s->vectors, *column = pivots + d;
    vd *fill = s->blocks[4], *fill_scaled = s->blocks[5], *anchor = s->blocks[6];
    vd *negligible = s->vectors + 2 * d;
    pivot_tally tally = start_tally();

    observer_want(&s->observer, WANT_INFORMATION);
    EACH(i, dd) passed[i] = v_zero();
    if (reducing) *reach = first ? longest : 0;
    if (first) {
        SIZED(assemble)(block, system, s, 0);
        EACH(i, d) {
            EACH(j, i + 1) anchor[i * d + j] = anchor[j * d + i] = block[rp_packed(i) + j];
            negligible[i] = v_mul(anchor[i * d + i], v_set(RP_FORGOTTEN));
            if (!reducing) s->scales[i] = anchor[i * d + i];
        }
        SIZED(transpose)(fill, stream_at(&s->coupling, at, 0), d);
    }
    for (int64_t step = first, tied = *reach;; step++) {
        if (reducing && first && step >= at->shortest) {
            vd *inflow = s->blocks[7];
            EACH(i, d)
                EACH(j, i + 1) inflow[i * d + j] = inflow[j * d + i] = passed[i * d + j];
            hand_over_matrices(level, at, step, anchor, inflow, step <= tied ? fill : NULL);
        }
        if (step == longest) break;
        vm active = lanes_active(at, step);
        SIZED(assemble)(block, system, s, step);
        if (!reducing)
            EACH(i, d) s->scales[step * d + i] = block[rp_packed(i) + i];
        EACH(i, d)
            EACH(j, i + 1)
                block[rp_packed(i) + j] = v_sub(block[rp_packed(i) + j], passed[i * d + j]);
        SIZED(factor)(block, pivots, column, d);
        if (reducing)
            EACH(i, d) tally_pivot(&tally, pivots[i], active, step);
        if (factor)
            EACH(i, rp_packed(d)) factor[step * rp_packed(d) + i] = block[i];

        const vd *coupling = stream_at(&s->coupling, at, step);
        if (step < tied && step + 1 >= at->shortest) {
            join_ties(s->blocks[7], coupling, fill, at, step, dd);
            coupling = s->blocks[7];
        }
        SIZED(halve)(swept, scaled, block, coupling, d);
        SIZED(multiply)(passed, transposed(swept, d), plain(scaled, d), d, LOWER_HALF);
        if (!reducing)
            EACH(i, dd) s->gains[step * dd + i] = scaled[i];
        if (step < tied) {
            SIZED(halve)(fill, fill_scaled, block, fill, d);
            if (reducing) {
                unsigned alive = 0;
                SIZED(multiply)(scaled, transposed(fill, d), plain(fill_scaled, d), d, LOWER_HALF);
                EACH(i, d) {
                    EACH(j, i + 1) anchor[i * d + j] = v_sub(anchor[i * d + j], scaled[i * d + j]);
                    alive |= ~m_bits(v_lt(scaled[i * d + i], negligible[i]));
                }
                if (!(alive & m_bits(active))) tied = *reach = step + 1;
            } else {
                EACH(i, dd) s->anchor_gains[step * dd + i] = fill_scaled[i];
            }
            SIZED(multiply)(fill, transposed(swept, d), plain(fill_scaled, d), d, OVERWRITE);
        }
        RP_TRY(rp_tick(run, 4 * dd * d + 32 + s->observer.work));
    }
    if (reducing) hand_over_tally(level, at, tally);
    return RP_OK;
}

/* Selected inversion: the covariance of each node, and of each node with the next. It finds those
 * of L' x first. Multiplying by the whole gain S^-1 C would leave rounding errors that the next
 * gain amplifies, and square the condition number. */
static int SIZED(invert)(rp_run *run, const rp_level *level, scratch *s, const vd *factor,
                         int64_t reach) {
    const rp_system *system = &level->system;
    const lanes *at = &s->at;
    const int64_t d = SIZE(system->d), dd = d * d;
    vd local[FIXED ? 2 * FIXED * FIXED : 1];
    vd *pulled = FIXED ? local : s->blocks[0], *inner = FIXED ? local + dd : s->blocks[1];
    vd *anchor = s->blocks[2], *later = s->blocks[3]; /* var(x[anchor]), var(x[step + 1]) */
    vd *link = s->blocks[4];                          /* cov(x[step + 1], x[anchor]) */
    vd inflation = v_zero();
    int linked = 0;

    fill_zero(anchor, dd);
    fill_zero(later, dd);
    fill_zero(link, dd);
    if (!level->last)
        EACH_LANE(l) {
            if (at->length[l])
                write_lane(anchor, l, level->reduced.covariances + at->slot[l] * dd, dd);
        }
    for (int64_t step = at->longest - 1; step >= 0; step--) {
        vd *covariance = stream_slot(&s->covariances, step), *cross = stream_slot(&s->cross, step);
        if (!level->last && step + 1 >= at->shortest)
            linked |= take_over_covariances(level, at, step + 1, later, link);
        if (!step && !level->last) {
            EACH(i, dd) covariance[i] = anchor[i];
            SIZED(transpose)(cross, link, d);
        } else {
            const vd *pivot = factor + step * rp_packed(d), *gain = s->gains + step * dd;
            view tie = plain(s->anchor_gains + step * dd, d);
            SIZED(multiply)(pulled, plain(gain, d), plain(later, d), d, OVERWRITE);
            if (step < reach) SIZED(multiply)(pulled, tie, transposed(link, d), d, ACCUMULATE);
            SIZED(multiply)(inner, plain(gain, d), transposed(pulled, d), d, LOWER_HALF);
            SIZED(sweep)(cross, pivot, pulled, d, 1);
            linked |= step < reach;
            if (linked) {
                SIZED(multiply)(pulled, plain(gain, d), plain(link, d), d, OVERWRITE);
                if (step < reach) {
                    SIZED(multiply)(pulled, tie, plain(anchor, d), d, ACCUMULATE);
                    SIZED(multiply)(inner, tie, transposed(pulled, d), d, ACCUMULATE | LOWER_HALF);
                }
                SIZED(sweep)(link, pivot, pulled, d, 1);
            }
            EACH(i, d) inner[i * d + i] = v_add(inner[i * d + i], pivot[rp_packed(i) + i]);
            SIZED(unwhiten)(covariance, inner, pivot, d);
        }
        vd sum = inflation;
        EACH(i, d) sum = v_fma(s->scales[step * d + i], v_abs(covariance[i * d + i]), sum);
        inflation = v_select(lanes_active(at, step), sum, inflation);
        stream_hand_in(&s->covariances, system->covariances, at, step);
        stream_hand_in(&s->cross, system->cross_covariances, at, step);
        later = covariance;
        RP_TRY(rp_tick(run, 4 * dd * d + 32));
    }
    report(level, at, offsetof(rp_summary, inflation), inflation);
    return RP_OK;
}

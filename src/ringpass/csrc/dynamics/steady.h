/* The steady state. Where the matrices are constant and nothing is missing, the rows of a message
 * settle and only their values move on. Every node then takes the same rotations, so their product
 * is recorded once and played back on the values alone. */
#ifndef RP_DYNAMICS_STEADY_H
#define RP_DYNAMICS_STEADY_H

#include "../common/tolerances.h"
#include "worker.h"

#define SQUARINGS 12 /* a power beyond the longest stretch */

RP_INLINE int is_uniform(const worker *w, const tile *t) {
    return w->ledger.map && t->count > 1 && !t->exact &&
           !(t->transition.step | t->root.step | t->matrix.step | t->weights.step);
}

/* The square of a change beside a squared size; infinite if either is not a number. */
RP_INLINE vd share_of(vd change, vd size) {
    const vd share = v_select(v_eq(change, v_zero()), v_zero(), v_div(change, size));
    return v_select(v_le(v_zero(), share), share, v_set(INFINITY));
}

/* The square of the relative change between two triangles of rows. */
static vd change_of_rows(int64_t d, const vd *before, const vd *after) {
    vd most = v_zero();
    EACH(j, 0, d) {
        const vd weight = after[j * ROW(d) + WEIGHT(d)];
        const vd moved = share_of(v_abs(v_sub(weight, before[j * ROW(d) + WEIGHT(d)])), weight);
        vd column = v_zero(), change = v_zero();
        EACH(i, 0, j + 1) {
            const vd *row = after + i * ROW(d), step = v_sub(row[j], before[i * ROW(d) + j]);
            column = v_add(column, weighted_square(row[WEIGHT(d)], row[j]));
            change = v_max(change, weighted_square(row[WEIGHT(d)], step));
        }
        most = v_max(most, v_max(v_mul(moved, moved), share_of(change, column)));
    }
    return most;
}

RP_INLINE int is_settled(vd change) { return m_all(v_le(change, v_set(RP_SETTLED * RP_SETTLED))); }

static int has_same_spread(int64_t d, const vd *before, const vd *after) {
    EACH(i, 0, d)
        EACH(j, 0, i + 1) {
            const vd step = v_abs(v_sub(after[i * d + j], before[i * d + j]));
            const vd both =
                v_mul(share_of(step, after[i * d + i]), share_of(step, after[j * d + j]));
            if (!is_settled(both)) return 0;
        }
    return 1;
}

/* Whether the powers of a transition die away. If not, a change too small to see could grow. */
static int is_stable(int64_t d, const vd *transition, vd *spare) {
    vd *power = spare, *next = spare + d * d;
    copy(power, transition, d * d);
    EACH(squaring, 0, SQUARINGS + 1) {
        vd loops = v_zero();
        EACH(i, 0, d)
            EACH(j, 0, d) loops = v_add(loops, v_abs(v_mul(power[i * d + j], power[j * d + i])));
        if (squaring >= SQUARINGS / 2 && m_all(v_le(loops, v_set(RP_DIED_AWAY)))) return 1;
        EACH(i, 0, d) combine_any(next + i * d, NULL, 0, power + i * d, d, power, d, 1, d);
        copy(power, next, d * d);
    }
    return 0;
}

/* Record the step from `message` over one uniform node. Tells whether it can be played
 * back, and clears `may_settle` if none ever can. */
static int record_step(worker *w, tile node, const vd *message, int *may_settle) {
    const int64_t d = w->d, inputs = w->ledger.inputs;
    ledger *record = &w->ledger;
    vd *after = w->earlier;
    copy(after, message, d * ROW(d)), clear(after + TALLIES(d), LARGEST_SPIKE + d);
    clear(record->map, (d + inputs) * inputs);
    EACH(j, 0, inputs) record->map[(j < d ? j : d + j) * inputs + j] = v_set(1);
    record->absorbed = 0, node.ledger = record;
    backward_any(d, &node, after, 0, record->gains, NULL, w->spare);
    EACH(i, 0, d) { /* from the rows on the noise to c */
        vd *row = record->map + (d + i) * inputs;
        combine_any(row, NULL, 0, record->gains + FACTOR(d, i) + i, d - i, row, inputs, 1, inputs);
    }
    const vd change = change_of_rows(d, message, after);
    record->volume = after[TALLIES(d) + VOLUME];
    record->roundings = v_max(v_div(change, v_set(RP_EPSILON * RP_EPSILON)), v_set(1));
    *may_settle = is_stable(d, record->gains, w->spare);
    return *may_settle && is_settled(change);
}

#endif

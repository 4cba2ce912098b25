/* The backward pass for nodes of two dimensions with one observation, such as one axis of a track
 * at constant velocity. It makes the rotations of backward.h, written out for rows that lead with
 * one or have no weight, and hands the tile back untouched if it meets anything else. */
#ifndef RP_DYNAMICS_PLANE_H
#define RP_DYNAMICS_PLANE_H

#include "../common/tolerances.h"
#include "records.h"

/* lead x[0] + next x[1] = value. In the second row of a triangle, `lead` is on x[1]. */
typedef struct plane_row {
    vd lead, next, value, weight;
} plane_row;

/* Leave p with a lead of one and q with none. `lost` turns positive if the pivot is too faint. */
RP_INLINE void plane_rotate(plane_row *p, plane_row *q, vd *lost) {
    const vd p_share = v_mul(p->weight, p->lead), q_share = v_mul(q->weight, q->lead);
    const vd weight = v_fma(p_share, p->lead, v_mul(q_share, q->lead));
    const vd inverse = v_reciprocal(v_max(weight, v_set(RP_LEAST_WEIGHT)));
    const vd keep = v_mul(p_share, inverse), take = v_mul(q_share, inverse);
    const plane_row before = *p;
    *lost =
        v_max(*lost, v_min(v_add(p->weight, q->weight), v_sub(v_set(1 / RP_WEIGHT_RANGE), weight)));
    *p = (plane_row){v_set(1), v_fma(take, q->next, v_mul(keep, before.next)),
                     v_fma(take, q->value, v_mul(keep, before.value)), weight};
    q->next = v_fnma(q->lead, before.next, v_mul(before.lead, q->next));
    q->value = v_fnma(q->lead, before.value, v_mul(before.lead, q->value));
    q->weight = v_mul(v_mul(before.weight, inverse), q->weight);
}

/* In an `upper` tile x[0] does not drive x[1], which saves a rotation. */
RP_INLINE int plane_steps(const tile *given, int upper, vd *message, vd *RP_RESTRICT gains) {
    const tile t = *given;
    const vd one = v_set(1);
    vd *rows = message, *below = message + ROW(2), *tallies = message + TALLIES(2);
    plane_row first = {one, rows[1], rows[VALUE(2)], rows[WEIGHT(2)]};
    plane_row second = {one, v_zero(), below[VALUE(2)], below[WEIGHT(2)]};
    vd lost = v_zero(), weights = v_zero(), squares = tallies[SQUARES];
    vd largest_value = tallies[LARGEST_VALUE], largest_pivot = v_zero();
    product determinant = empty_product();
    for (int64_t k = t.count - 1; k >= 0; k--) {
        const vd *a = t.transition.at + k * t.transition.step, *root = t.root.at + k * t.root.step;
        const vd *offset = t.offset.at ? t.offset.at + k * t.offset.step : NULL;
        warm_outputs(&t.outputs, k);

        /* The two rows on the edge's start, and on its noise u. */
        const vd on_second = v_fma(first.next, root[3], root[1]);
        if (offset) {
            first.value = v_fnma(first.next, offset[1], v_sub(first.value, offset[0]));
            second.value = v_sub(second.value, offset[1]);
        }
        first.lead = upper ? a[0] : v_fma(first.next, a[2], a[0]);
        first.next = v_fma(first.next, a[3], a[1]);
        second.lead = a[2], second.next = a[3];

        /* Integrate over u. The rows on it are take_0 times the first row as it is now, and `on_u`.
         */
        const vd share_0 = v_mul(first.weight, root[0]), share_1 = v_mul(second.weight, root[3]);
        const vd pivot_0 = v_fma(share_0, root[0], one), alone = v_fma(share_1, root[3], one);
        const vd variance_0 = v_reciprocal(pivot_0), inverse = v_reciprocal(alone);
        const vd take_0 = v_mul(share_0, variance_0), take_1 = v_mul(share_1, inverse);
        const vd left = v_mul(first.weight, variance_0), share = v_mul(left, on_second);
        const vd pivot_1 = v_fma(share, on_second, alone), variance_1 = v_reciprocal(pivot_1);
        const vd keep = v_mul(alone, variance_1), take = v_mul(share, variance_1);
        const plane_row whole = first;
        plane_row on_u = {v_mul(take_1, second.lead), v_mul(take_1, second.next),
                          v_mul(take_1, second.value), pivot_1};
        if (!upper) first.lead = v_fnma(on_second, on_u.lead, first.lead);
        first.next = v_fnma(on_second, on_u.next, first.next);
        first.value = v_fnma(on_second, on_u.value, first.value);
        first.weight = v_mul(left, keep), second.weight = v_mul(second.weight, inverse);
        if (gains) {
            vd *edge = gains + k * GAINS(2);
            const vd pull = v_mul(root[0], take_0), factor = v_fnma(pull, on_second, root[1]);
            on_u.lead =
                upper ? v_mul(take, whole.lead) : v_fma(take, whole.lead, v_mul(keep, on_u.lead));
            on_u.next = v_fma(take, whole.next, v_mul(keep, on_u.next));
            on_u.value = v_fma(take, whole.value, v_mul(keep, on_u.value));
            edge[0] = v_fnma(factor, on_u.lead, v_fnma(pull, whole.lead, a[0]));
            edge[1] = v_fnma(factor, on_u.next, v_fnma(pull, whole.next, a[1]));
            edge[2] = v_fnma(root[3], on_u.lead, a[2]), edge[3] = v_fnma(root[3], on_u.next, a[3]);
            edge[SHIFT(2)] =
                v_fma(factor, on_u.value, v_fma(pull, whole.value, offset ? offset[0] : v_zero()));
            edge[SHIFT(2) + 1] = v_fma(root[3], on_u.value, offset ? offset[1] : v_zero());
            edge[VARIANCES(2)] = variance_0, edge[VARIANCES(2) + 1] = variance_1;
            edge[FACTOR(2, 0)] = root[0], edge[FACTOR(2, 0) + 1] = factor;
            edge[FACTOR(2, 1) + 1] = root[3];
        }
        multiply(&determinant, v_mul(pivot_0, pivot_1));
        largest_pivot = v_max(largest_pivot, v_max(pivot_0, pivot_1));

        /* Make a triangle of the two and the observation. */
        const vd *sensed = t.matrix.at + k * t.matrix.step;
        plane_row seen = {sensed[0], sensed[1], t.values.at[k * t.values.step],
                          t.weights.at[k * t.weights.step]};
        if (!upper) plane_rotate(&first, &second, &lost);
        plane_rotate(&first, &seen, &lost);
        second.lead = second.next, seen.lead = seen.next;
        plane_rotate(&second, &seen, &lost);
        squares = v_fma(v_mul(seen.weight, seen.value), seen.value, squares);
        weights = v_add(weights, v_add(first.weight, second.weight));
        largest_value = v_max(largest_value, v_max(weighted_square(first.weight, first.value),
                                                   weighted_square(second.weight, second.value)));
    }
    const vm in_range =
        m_and(v_le(weights, v_set(RP_WEIGHT_RANGE)), v_le(largest_pivot, v_set(0x1p500)));
    if (!m_all(m_and(in_range, v_le(lost, v_zero())))) return 0;
    rows[0] = below[1] = one, rows[1] = first.next;
    rows[VALUE(2)] = first.value, rows[WEIGHT(2)] = first.weight;
    below[VALUE(2)] = second.value, below[WEIGHT(2)] = second.weight;
    tallies[SQUARES] = squares, tallies[VOLUME] = v_add(tallies[VOLUME], logarithm(&determinant));
    tallies[LARGEST_VALUE] = largest_value;
    tallies[LARGEST_PIVOT] = v_max(tallies[LARGEST_PIVOT], largest_pivot);
    return 1;
}

/* Take a message without a spike back over a tile that has edges. Tells whether it could. */
static int plane_backward(const tile *t, vd *message, vd *gains) {
    for (int i = 0; i < 2; i++) {
        const vd *row = message + i * ROW(2);
        if (!m_all(m_or(v_eq(row[i], v_set(1)), v_eq(row[WEIGHT(2)], v_zero())))) return 0;
    }
    return has_upper_transitions(2, t) ? plane_steps(t, 1, message, gains)
                                       : plane_steps(t, 0, message, gains);
}

#endif

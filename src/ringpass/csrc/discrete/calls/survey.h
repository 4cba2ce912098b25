/* The range of a model's potentials, found once when it is prepared. */
#ifndef RP_DISCRETE_CALLS_SURVEY_H
#define RP_DISCRETE_CALLS_SURVEY_H

#include "../call.h"
#include "../rows/wide.h"

/* A `copy` is made on the way unless it is null, which saves a pass over a large stack. */
static value_range survey_potentials(const rp_potentials *p, int64_t D, double *copy) {
    const double nothing = p->logarithms ? -INFINITY : 0;
    const vd zero = v_set(nothing), infinity = v_set(INFINITY);
    const int64_t size = D * D;
    value_range range = {nothing, INFINITY, !p->logarithms, 0, 1};
    vm valid = v_eq(zero, zero), positive = valid;
    for (int64_t m = 0; m < p->count; m++) {
        const double *matrix = p->values + m * size;
        vd most = zero, least = infinity;
        for (int64_t j = 0; j < size; j += RP_W) {
            const vd x = load_part(matrix, size, j, matrix[0]);
            if (copy) {
                store_part(copy + m * size, size, j, x);
                rp_prefetch(copy, m * size + j + FETCHED_AHEAD);
            }
            rp_prefetch(matrix, j + FETCHED_AHEAD);
            const vm present = v_lt(zero, x);
            valid = m_and(valid, m_and(v_le(zero, x), v_lt(x, infinity)));
            positive = m_and(positive, present);
            most = v_max(most, x);
            least = v_min(least, v_select(present, x, infinity));
        }
        const double largest = v_largest(most), smallest = v_smallest(least);
        const double spread = p->logarithms ? largest - smallest : largest / smallest;
        range.largest = RP_MAX(range.largest, largest);
        range.smallest = RP_MIN(range.smallest, smallest);
        range.spread = RP_MAX(range.spread, spread);
    }
    range.has_zeros = !m_all(positive);
    range.valid = m_all(valid);
    return range;
}

#endif

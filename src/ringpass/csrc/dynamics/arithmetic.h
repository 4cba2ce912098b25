/* Sums of products and rotations, for one variant of the kernels. Included once for each.
 *
 * FIXED is the size of a node, or 0 for any. CAREFUL kernels also take exact rows and flat noise,
 * and set to zero what has cancelled, since an exact row would turn a rounding error into a law. */
#include "../common/tolerances.h"
#include "records.h"

#undef EACH
#undef D
#undef LOCAL
#undef HELPER
#if FIXED
#define EACH(i, from, to) RP_UNROLL for (int64_t i = (from); i < (to); i++)
#define D FIXED
#define LOCAL(name, size) vd name[size]
#else
#define EACH(i, from, to) for (int64_t i = (from); i < (to); i++)
#define D d
#define LOCAL(name, size) vd *const name = bump(&spare, size)
#endif
#if CAREFUL
#define HELPER RP_NOINLINE
#else
#define HELPER RP_INLINE
#endif

#ifndef RP_DYNAMICS_ARITHMETIC_H
#define RP_DYNAMICS_ARITHMETIC_H

/* p' = keep p + take q  and  q' = own q - other p. */
typedef struct rotation {
    vd keep, take, own, other;
    vm p_exact, q_exact; /* afterwards */
} rotation;

/* What is known of the pivot row: nothing, that it leads with one and has weight, or that it also
 * is zero otherwise. */
enum { ANY_PIVOT, UNIT_PIVOT, FRESH_PIVOT };

RP_NOINLINE void note(ledger *record, int64_t d, rotation r, const vd *p, const vd *q) {
    const int64_t first = (p - record->rows) / ROW(d), second = (q - record->rows) / ROW(d);
    vd *one = record->map + first * record->inputs;
    vd *other = record->map + (second + (second >= 2 * d) * record->absorbed) * record->inputs;
    for (int64_t j = 0; j < record->inputs; j++) {
        const vd before = one[j];
        one[j] = v_fma(r.take, other[j], v_mul(r.keep, before));
        other[j] = v_fnma(r.other, before, v_mul(r.own, other[j]));
    }
}

RP_INLINE vm in_all_lanes(int truth) { return v_lt(v_zero(), v_set(truth)); }

RP_INLINE vd unless_cancelled(vm exact, vd sum, vd terms) {
    const vd share = v_select(exact, v_set(RP_CANCELLED), v_set(RP_ROUNDED));
    return v_select(v_lt(v_abs(sum), v_mul(terms, share)), v_zero(), sum);
}

static vm is_void(const vd *row, int64_t count) {
    vd size = v_zero();
    for (int64_t j = 0; j < count; j++) size = v_add(size, v_abs(row[j]));
    return v_eq(size, v_zero());
}

RP_INLINE vm is_straying(vd weight) {
    return m_or(m_and(v_lt(v_zero(), weight), v_lt(weight, v_set(1 / RP_WEIGHT_RANGE))),
                v_lt(v_set(RP_WEIGHT_RANGE), weight));
}

/* Over a long gap a row comes to say nothing about x, and with a lead of one its weight would
 * underflow. It still says something about t and the likelihood, so it gets a weight of one. */
RP_NOINLINE void rescale(int64_t d, vd *rows) {
    for (int64_t i = 0; i < d; i++) {
        vd *row = rows + i * ROW(d), size = v_abs(row[WEIGHT(d)]);
        const vm faint = m_and(is_straying(size), v_lt(size, v_set(1)));
        const vm leadless = m_and(is_straying(size), v_eq(row[i], v_zero()));
        size = v_select(m_or(faint, leadless), size, v_set(1));
        const vd scale = v_sqrt(size), least = v_select(faint, v_set(RP_FAINT), v_zero());
        for (int64_t j = i; j < WEIGHT(d); j++) {
            row[j] = v_mul(row[j], scale);
            if (j < d) row[j] = v_select(v_lt(v_abs(row[j]), least), v_zero(), row[j]);
        }
        row[WEIGHT(d)] = v_div(row[WEIGHT(d)], size);
    }
}

/* Whether rounding terms of that `size` harms a mean, beyond its own rounding and a `floor`.
 * Edges with loadings are `derived`, and no arithmetic undoes their rounding to doubles. */
RP_INLINE vm is_harmed(vd mean, vd variance, vd size, int derived, vd floor) {
    const double epsilon = RP_MAX(RP_EPSILON, derived ? DBL_EPSILON / 16 : 0);
    const vd rounded = v_max(v_mul(v_abs(mean), v_set(16 * DBL_EPSILON)), floor);
    const vd allowed = v_fma(v_rough_sqrt(variance), v_set(RP_MEAN_ERROR), rounded);
    return m_and(v_lt(v_zero(), allowed), v_lt(allowed, v_mul(size, v_set(epsilon))));
}

RP_INLINE vm is_doubtful(vd sum, vd terms) {
    return m_and(v_lt(v_zero(), v_abs(sum)), v_lt(v_abs(sum), v_mul(terms, v_set(RP_DOUBTFUL))));
}
#endif

/* Only the careful kernels need one over zero to be infinite. */
RP_INLINE vd NAME(invert)(vd weight) {
    return CAREFUL ? v_div(v_set(1), weight) : v_reciprocal(weight);
}

/* Column j of a root, as a composite holds it. The lead is taken out, to keep any units in range.
 */
RP_INLINE void NAME(column_of)(int64_t d, const vd *root, int64_t j, vd *column) {
    const vd lead = root[j * D + j];
    const vm slight = v_lt(v_abs(lead), v_set(0x1p-500));
    const vd scale = v_select(slight, v_set(1), lead), inverse = NAME(invert)(scale);
    (void)d;
    EACH(i, 0, j) column[i] = v_mul(root[i * D + j], inverse);
    column[j] = v_select(slight, lead, v_set(1)), column[D] = v_mul(scale, scale);
}

/* start + or - the sum of a[k] b[k * step]. */
RP_INLINE vd NAME(dot)(vd start, int negative, const vd *a, const vd *b, int64_t step,
                       int64_t count) {
    EACH(k, 0, count)
        start = negative ? v_fnma(a[k], b[k * step], start) : v_fma(a[k], b[k * step], start);
    return start;
}

/* to[j] = start[j] + or - the sum of a[k] b[k * down + j * across]; `start` may be null or `to`. */
HELPER void NAME(combine)(vd *to, const vd *start, int negative, const vd *a, int64_t count,
                          const vd *b, int64_t down, int64_t across, int64_t columns) {
    int64_t first = 0;
#if !FIXED
    for (; first + 4 <= columns; first += 4) { /* one sum alone would wait on its own latency */
        vd sums[4];
        RP_UNROLL for (int j = 0; j < 4; j++)
            sums[j] = start ? start[first + j] : v_zero();
        for (int64_t k = 0; k < count; k++) RP_UNROLL
            for (int j = 0; j < 4; j++) {
                const vd entry = b[k * down + (first + j) * across];
                sums[j] = negative ? v_fnma(a[k], entry, sums[j]) : v_fma(a[k], entry, sums[j]);
            }
        RP_UNROLL for (int j = 0; j < 4; j++)
            to[first + j] = sums[j];
    }
#endif
    EACH(j, first, columns) {
        const vd *column = b + j * across;
        to[j] = start || negative
                    ? NAME(dot)(start ? start[j] : v_zero(), negative, a, column, down, count)
                    : NAME(dot)(v_mul(a[0], column[0]), 0, a + 1, column + down, down, count - 1);
    }
}

/* The same for coefficients, which may belong to something `exact`. */
HELPER void NAME(mix)(vm exact, vd *to, const vd *start, int negative, const vd *a, int64_t count,
                      const vd *b, int64_t down, int64_t across, int64_t columns) {
#if CAREFUL
    EACH(j, 0, columns) {
        const vd *column = b + j * across, first = start ? start[j] : v_zero();
        vd terms = v_abs(first);
        EACH(k, 0, count) terms = v_add(terms, v_abs(v_mul(a[k], column[k * down])));
        to[j] = unless_cancelled(exact, NAME(dot)(first, negative, a, column, down, count), terms);
    }
#else
    (void)exact;
    NAME(combine)(to, start, negative, a, count, b, down, across, columns);
#endif
}

/* The rotation that leaves p with a lead of one and q with none, if either has one that counts. */
HELPER rotation NAME(aim)(int pivot, vd *p_lead, vd *p_weight, vd *q_lead, vd *q_weight) {
    const vd one = v_set(1), alpha = pivot ? one : *p_lead, a = *q_lead;
    vd p_share = pivot ? *p_weight : v_mul(*p_weight, alpha), q_share = v_mul(*q_weight, a);
#if CAREFUL
    const vm p_rules = is_exact(v_mul(p_share, alpha));
    q_share = v_select(p_rules, v_zero(), q_share);
    p_share = v_select(is_exact(v_mul(q_share, a)), v_zero(), p_share);
#endif
    const vd weight = v_fma(q_share, a, pivot ? p_share : v_mul(p_share, alpha));
    rotation r;
    if (pivot) {
        const vd inverse = NAME(invert)(weight);
        r.keep = v_mul(p_share, inverse), r.take = v_mul(q_share, inverse);
        r.own = one, r.other = a;
        *q_weight = v_mul(*q_weight, r.keep);
        *p_weight = weight;
    } else {
        const vm idle = v_lt(CAREFUL ? v_abs(weight) : weight, v_set(RP_LEAST_WEIGHT));
        const vd inverse = v_select(idle, v_zero(), NAME(invert)(weight));
        r.keep = v_select(idle, one, v_mul(p_share, inverse)), r.take = v_mul(q_share, inverse);
#if FIXED
        r.own = v_select(idle, one, alpha), r.other = v_select(idle, v_zero(), a);
        *q_weight = v_select(idle, *q_weight, v_mul(v_mul(*p_weight, inverse), *q_weight));
#else
        /* Over many columns the leads would multiply out of range, so the weightier is taken out.
         */
        const vd p_part = v_mul(r.keep, alpha), q_part = v_mul(r.take, a);
        const vm swap = v_lt(v_abs(p_part), q_part);
        const vd ratio = v_div(v_select(swap, alpha, a), v_select(swap, a, alpha));
        r.own = v_select(swap, ratio, one);
        r.other = v_select(swap, one, v_select(idle, v_zero(), ratio));
        *q_weight = v_select(swap, v_mul(*p_weight, q_part),
                             v_select(idle, *q_weight, v_mul(*q_weight, p_part)));
#endif
        *p_weight = v_select(idle, *p_weight, weight);
        *p_lead = v_select(idle, alpha, one);
    }
    *q_lead = v_zero();
    r.p_exact = is_exact(*p_weight), r.q_exact = is_exact(*q_weight);
    return r;
}

RP_INLINE void NAME(turn_one)(const rotation *r, int pivot, vd *p, vd *q) {
    if (pivot == FRESH_PIVOT) {
        *p = v_mul(r->take, *q);
        return;
    }
    const vd before = *p;
    *p = v_fma(r->take, *q, v_mul(r->keep, before));
    *q = v_fnma(r->other, before, pivot ? *q : v_mul(r->own, *q));
}

/* Rotate entries `from` to `to` of two rows of coefficients. */
HELPER void NAME(turn)(rotation r, int pivot, vd *RP_RESTRICT p, vd *RP_RESTRICT q, int64_t from,
                       int64_t to, vd *doubts) {
    (void)doubts;
    EACH(j, from, to) {
#if CAREFUL
        const vd p_terms = v_add(v_abs(v_mul(r.keep, p[j])), v_abs(v_mul(r.take, q[j])));
        const vd q_terms = v_add(v_abs(v_mul(r.other, p[j])), v_abs(v_mul(r.own, q[j])));
#endif
        NAME(turn_one)(&r, pivot, p + j, q + j);
#if CAREFUL
        p[j] = unless_cancelled(r.p_exact, p[j], p_terms);
        q[j] = unless_cancelled(r.q_exact, q[j], q_terms);
        if (doubts) *doubts = v_add(*doubts, one_if(m_and(r.q_exact, is_doubtful(q[j], q_terms))));
#endif
    }
}

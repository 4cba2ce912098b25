/* Rows of wide numbers, with the states in the lanes. */
#include "../common/wide.h"

typedef struct wide_lanes {
    vd mantissa, exponent;
} wide_lanes;

RP_INLINE int64_t padded(int64_t D) { return (D + RP_W - 1) / RP_W * RP_W; }
RP_INLINE int lanes_left(int64_t D, int64_t j) { return (int)RP_MIN(D - j, RP_W); }

/* Lanes j ... of a row of D values that has no padding. */
RP_INLINE vd load_part(const double *row, int64_t D, int64_t j, double fill) {
    return v_load_up_to(row + j, D - j, fill);
}
RP_INLINE void store_part(double *row, int64_t D, int64_t j, vd x) {
    v_store_up_to(row + j, D - j, x);
}

/* value * 2^exponent for a value that is normal or zero. */
RP_INLINE wide_lanes v_widen(vd value, vd exponent) {
    const vm positive = v_lt(v_zero(), value);
    return (wide_lanes){v_select(positive, v_mantissa(value), v_zero()),
                        v_select(positive, v_add(v_exponent(value), exponent), v_set(-INFINITY))};
}

/* exp(x); zero for -inf and NaN. */
RP_INLINE wide_lanes v_exp_wide(vd x) {
    const vd whole = v_round(v_mul(x, v_set(RP_LOG2E)));
    const vm positive = v_lt(v_set(-INFINITY), whole);
    /* Beyond 2^50 the remainder is rounding noise, which must not leave the polynomial's range. */
    const vd remainder = v_minus_ln2_times(x, whole);
    const vd safe = v_select(v_le(v_abs(remainder), v_set(0.4)), remainder, v_zero());
    return (wide_lanes){v_select(positive, v_exp_reduced(safe), v_zero()),
                        v_select(positive, whole, v_set(-INFINITY))};
}

RP_INLINE int is_zero(rp_wide a) { return !(a.exponent > -INFINITY); }

/* A wide row is P = padded(D) mantissas followed by P exponents; its padding is zero. */
RP_INLINE double *take_rows(rp_arena *arena, int64_t count, int64_t D) {
    return rp_take_doubles(arena, rp_size_mul(count, 2 * padded(D)));
}
RP_INLINE wide_lanes row_load(const double *row, int64_t P, int64_t j) {
    return (wide_lanes){v_load(row + j), v_load(row + P + j)};
}
RP_INLINE void row_store(double *row, int64_t P, int64_t j, wide_lanes x) {
    v_store(row + j, x.mantissa);
    v_store(row + P + j, x.exponent);
}
RP_INLINE rp_wide row_get(const double *row, int64_t P, int64_t j) {
    return (rp_wide){row[j], row[P + j]};
}
RP_INLINE void row_set(double *row, int64_t P, int64_t j, rp_wide x) {
    row[j] = x.mantissa;
    row[P + j] = x.exponent;
}

/* One for the states first ... last - 1, and zero for the others. */
static void row_indicator(double *row, int64_t P, int64_t first, int64_t last) {
    for (int64_t j = 0; j < P; j += RP_W) {
        const vd state = v_add(v_lane_numbers(), v_set((double)j));
        const vm inside =
            m_and(v_le(v_set((double)first), state), v_lt(state, v_set((double)last)));
        row_store(row, P, j, v_widen(v_select(inside, v_set(1.0), v_zero()), v_zero()));
    }
}

/* The largest of D logarithms, or NaN if one of them is NaN or +inf. */
RP_INLINE double largest_log(const double *logs, int64_t D) {
    vd top = v_set(-INFINITY);
    unsigned valid = RP_ALL_LANES;
    for (int64_t j = 0; j < D; j += RP_W) {
        const vd x = load_part(logs, D, j, -INFINITY);
        valid &= m_bits(v_lt(x, v_set(INFINITY)));
        top = v_max(top, x);
    }
    return valid == RP_ALL_LANES ? v_largest(top) : NAN;
}

/* row = exp(logs - largest), and returns that largest as largest_log does. Null logs are zeros. */
static double row_from_logs(double *row, const double *logs, int64_t D) {
    const int64_t P = padded(D);
    if (!logs) {
        row_indicator(row, P, 0, D);
        return 0;
    }
    const double top = largest_log(logs, D);
    for (int64_t j = 0; j < P; j += RP_W)
        row_store(row, P, j, v_exp_wide(v_sub(load_part(logs, D, j, -INFINITY), v_set(top))));
    return top;
}

/* Shift the exponents so that the greatest, `tops`, becomes zero; returns the shift. */
RP_INLINE double row_shift(double *row, int64_t P, vd tops) {
    const double top = v_largest(tops);
    const vd shift = v_set(RP_MAX(top, -DBL_MAX));
    for (int64_t j = 0; j < P; j += RP_W) v_store(row + P + j, v_sub(v_load(row + P + j), shift));
    return top;
}

/* out = a * b / 2^shift with the greatest exponent zero; returns the shift, -inf if all is zero. */
RP_INLINE double row_multiply(double *out, const double *a, const double *b, int64_t P) {
    vd tops = v_set(-INFINITY);
    for (int64_t j = 0; j < P; j += RP_W) {
        const wide_lanes x = row_load(a, P, j), y = row_load(b, P, j);
        const wide_lanes z = v_widen(v_mul(x.mantissa, y.mantissa), v_add(x.exponent, y.exponent));
        row_store(out, P, j, z);
        tops = v_max(tops, z.exponent);
    }
    return row_shift(out, P, tops);
}

/* The dot product of two rows. `terms` gets its terms, scaled like the result's mantissa, which
 * here is not reduced to [1, 2). */
RP_INLINE rp_wide row_dot(double *terms, const double *a, const double *b, int64_t P) {
    vd tops = v_set(-INFINITY), sum = v_zero();
    for (int64_t j = 0; j < P; j += RP_W)
        tops = v_max(tops, v_add(v_load(a + P + j), v_load(b + P + j)));
    const double top = v_largest(tops);
    for (int64_t j = 0; j < P; j += RP_W) {
        const wide_lanes x = row_load(a, P, j), y = row_load(b, P, j);
        const vd exponent = v_sub(v_add(x.exponent, y.exponent), v_set(top));
        const vd term = v_flatten(v_mul(x.mantissa, y.mantissa), exponent);
        v_store(terms + j, term);
        sum = v_add(sum, term);
    }
    return (rp_wide){v_total(sum), top};
}

/* plain = row, whose exponents are at most zero. True if no positive entry is below 2^floor. */
RP_INLINE int row_flatten(double *plain, const double *row, int64_t P, double floor) {
    unsigned small = 0;
    for (int64_t j = 0; j < P; j += RP_W) {
        const wide_lanes x = row_load(row, P, j);
        v_store(plain + j, v_flatten(x.mantissa, x.exponent));
        small |= m_bits(m_and(v_lt(v_zero(), x.mantissa), v_lt(x.exponent, v_set(floor))));
    }
    return !small;
}

/* Vector functions written once on top of a back end's primitives. */

#define RP_ALL_LANES ((1u << RP_W) - 1)
#define RP_EXP_UNDERFLOW (-708.0)
#define RP_LN2_HIGH 0x1.62e42fee00000p-1 /* 32 bits, so that small multiples are exact */
#define RP_LN2_LOW 0x1.a39ef35793c76p-33

RP_INLINE vd v_zero(void) { return v_set(0.0); }
RP_INLINE int m_any(vm mask) { return m_bits(mask) != 0; }
RP_INLINE int m_all(vm mask) { return m_bits(mask) == RP_ALL_LANES; }

/* 1 / a within a rounding or two, for a normal a; and a root that is right to within 4%. */
#ifndef RP_OWN_RECIPROCAL
RP_INLINE vd v_reciprocal(vd a) { return v_div(v_set(1), a); }
#endif
#ifndef RP_OWN_ROUGH_SQRT
RP_INLINE vd v_rough_sqrt(vd a) { return v_sqrt(a); }
#endif

/* 0, 1, 2, ... */
RP_INLINE vd v_lane_numbers(void) {
    static const double numbers[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    return v_load(numbers);
}

/* As many lanes as are `left` in an array, which may be more than a vector or none. */
RP_INLINE vd v_load_up_to(const double *values, int64_t left, double fill) {
    if (left >= RP_W) return v_load(values);
    return left > 0 ? v_load_n(values, (int)left, v_set(fill)) : v_set(fill);
}
RP_INLINE void v_store_up_to(double *values, int64_t left, vd x) {
    if (left >= RP_W) v_store(values, x);
    else v_store_n(values, (int)left, x);
}

/* mantissa * 2^exponent for an exponent of at most 1000; zero if it is below -1000. */
RP_INLINE vd v_flatten(vd mantissa, vd exponent) {
    const vm kept = v_le(v_set(-1000.0), exponent);
    return v_select(kept, v_scale(mantissa, v_select(kept, exponent, v_zero())), v_zero());
}

/* exp(r) in place for |r| <= log(2) / 2: a Chebyshev fit, good to one rounding and exact at zero.
 * A constant count of up to four go side by side, because one alone waits on its own latency. */
RP_INLINE void v_exp_reduced_each(vd *r, const int count) {
    static const double coefficients[12] = {0x1.af38a9b0ec855p-26,
                                            0x1.289185613a3d6p-22,
                                            0x1.71de0dae63bb3p-19,
                                            0x1.a019b90d2ae7ap-16,
                                            0x1.a01a01a7c41d5p-13,
                                            0x1.6c16c1788bd90p-10,
                                            0x1.11111111109b3p-7,
                                            0x1.5555555553d63p-5,
                                            0x1.5555555555556p-3,
                                            0x1.0000000000001p-1,
                                            1.0,
                                            1.0};
    vd sums[4];
    RP_UNROLL for (int k = 0; k < count; k++) sums[k] = v_set(coefficients[0]);
    RP_UNROLL for (int i = 1; i < 12; i++)
        RP_UNROLL for (int k = 0; k < count; k++) sums[k] = v_fma(sums[k], r[k], v_set(coefficients[i]));
    RP_UNROLL for (int k = 0; k < count; k++) r[k] = sums[k];
}
RP_INLINE vd v_exp_reduced(vd r) {
    v_exp_reduced_each(&r, 1);
    return r;
}

RP_INLINE vd v_minus_ln2_times(vd x, vd whole) {
    return v_fnma(whole, v_set(RP_LN2_LOW), v_fnma(whole, v_set(RP_LN2_HIGH), x));
}

/* exp(x) for x <= 709. Exactly zero below -708 (so never subnormal), and for NaN. */
RP_INLINE void v_exp_each(vd *x, const int count) {
    const vd rounder = v_set(0x1.8p52);
    vd whole[4], reduced[4];
    RP_UNROLL for (int k = 0; k < count; k++) {
        whole[k] = v_sub(v_fma(x[k], v_set(RP_LOG2E), rounder), rounder);
        reduced[k] = v_minus_ln2_times(x[k], whole[k]);
    }
    v_exp_reduced_each(reduced, count);
    RP_UNROLL for (int k = 0; k < count; k++)
        x[k] = v_select(v_le(v_set(RP_EXP_UNDERFLOW), x[k]), v_scale(reduced[k], whole[k]), v_zero());
}
RP_INLINE vd v_exp(vd x) {
    v_exp_each(&x, 1);
    return x;
}

/* log(x) for positive normal x. */
RP_INLINE vd v_log(vd x) {
    vd mantissa = v_mantissa(x), whole = v_exponent(x);
    vm high = v_lt(v_set(1.4142135623730951), mantissa);
    mantissa = v_select(high, v_mul(mantissa, v_set(0.5)), mantissa);
    whole = v_select(high, v_add(whole, v_set(1.0)), whole);
    /* log(m) = 2 atanh(s) with s = (m - 1) / (m + 1), by its series. */
    vd s = v_div(v_sub(mantissa, v_set(1.0)), v_add(mantissa, v_set(1.0)));
    vd square = v_mul(s, s), sum = v_set(2.0 / 21);
    RP_UNROLL for (int odd = 19; odd >= 1; odd -= 2) sum = v_fma(sum, square, v_set(2.0 / odd));
    return v_fma(whole, v_set(RP_LN2_HIGH), v_fma(whole, v_set(RP_LN2_LOW), v_mul(s, sum)));
}

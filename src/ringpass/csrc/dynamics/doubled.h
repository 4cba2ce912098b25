/* The part of the vector interface (simd/scalar.h) that the engine uses, on one number of 106 bits:
 * the unevaluated sum of two doubles. Rings that doubles cannot solve are solved again with it. */
#ifndef RP_DYNAMICS_DOUBLED_H
#define RP_DYNAMICS_DOUBLED_H

#include "../common/run.h"

#define RP_NAME(family) family##_doubled
#define RP_W 1
#define RP_EPSILON 0x1p-102

typedef struct vd {
    double high, low;
} vd;
typedef int vm;

RP_INLINE vd v_set(double x) { return (vd){x, 0}; }
RP_INLINE vd v_zero(void) { return v_set(0); }
RP_INLINE vd v_load(const double *p) { return v_set(*p); }
RP_INLINE void v_store(double *p, vd x) { *p = x.high; }
RP_INLINE void v_transpose(vd rows[RP_W]) { (void)rows; }
RP_INLINE vd negated(vd a) { return (vd){-a.high, -a.low}; }

/* The sum of a double and a far smaller one. */
RP_INLINE vd joined(double large, double small) {
    const double high = large + small;
    return fabs(large) <= DBL_MAX ? (vd){high, small - (high - large)} : v_set(large);
}

RP_NOINLINE vd v_add(vd a, vd b) {
    const double sum = a.high + b.high, moved = sum - a.high;
    return joined(sum, (a.high - (sum - moved)) + (b.high - moved) + (a.low + b.low));
}
RP_NOINLINE vd v_mul(vd a, vd b) {
    const volatile double rounded = a.high * b.high; /* stored, so that it is not fused */
    const double high = rounded;
    return joined(high, fma(a.high, b.high, -high) + (a.high * b.low + a.low * b.high));
}
RP_INLINE vd v_sub(vd a, vd b) { return v_add(a, negated(b)); }
RP_INLINE vd v_fma(vd a, vd b, vd c) { return v_add(v_mul(a, b), c); }
RP_INLINE vd v_fnma(vd a, vd b, vd c) { return v_sub(c, v_mul(a, b)); }
RP_NOINLINE vd v_div(vd a, vd b) {
    const double first = a.high / b.high;
    return first == 0 ? v_zero() : joined(first, v_fnma(v_set(first), b, a).high / b.high);
}
RP_NOINLINE vd v_sqrt(vd a) {
    const vd first = v_set(sqrt(a.high));
    return first.high == 0 ? first
                           : joined(first.high, v_fnma(first, first, a).high / (2 * first.high));
}
RP_INLINE vd v_reciprocal(vd a) { return v_div(v_set(1), a); }
RP_INLINE vd v_rough_sqrt(vd a) { return v_set(sqrt(a.high)); }
RP_INLINE vd v_abs(vd a) { return a.high < 0 ? negated(a) : a; }

/* Nothing in the engine hangs on the low parts of a comparison. */
RP_INLINE vm v_lt(vd a, vd b) { return a.high < b.high; }
RP_INLINE vm v_le(vd a, vd b) { return a.high <= b.high; }
RP_INLINE vm v_eq(vd a, vd b) { return a.high == b.high; }
RP_INLINE vd v_select(vm mask, vd yes, vd no) { return mask ? yes : no; }
RP_INLINE vd v_max(vd a, vd b) { return a.high > b.high ? a : b; }
RP_INLINE vd v_min(vd a, vd b) { return a.high < b.high ? a : b; }
RP_INLINE vm m_and(vm a, vm b) { return a & b; }
RP_INLINE vm m_or(vm a, vm b) { return a | b; }
RP_INLINE int m_any(vm mask) { return mask; }
RP_INLINE int m_all(vm mask) { return mask; }

/* These serve determinants, for which a double is enough. */
RP_INLINE vd v_log(vd a) { return v_set(log(a.high)); }
RP_INLINE vd v_exponent(vd a) { return v_set(logb(a.high)); }
RP_INLINE vd v_mantissa(vd a) {
    int exponent;
    return v_set(2 * frexp(a.high, &exponent));
}

#endif

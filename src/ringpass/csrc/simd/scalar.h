/* The vector interface, one double wide. This file defines it; the others do the same per lane.
 *
 * A kernel family has one .c file per back end, which includes that back end's header, then the
 * family's templates, then end.h. The header turns its instruction set on for that file alone. */
#include "../common/run.h"

#define RP_NAME(family) family##_scalar
#define RP_W 1          /* lanes */
#define RP_REGISTERS 16 /* vector registers, for choosing block sizes */

typedef double vd;
typedef int vm; /* a truth value per lane */

/* Memory may have any alignment. The _n forms touch the first 0 <= n <= RP_W lanes only. */
RP_INLINE vd v_set(double x) { return x; }
RP_INLINE vd v_load(const double *p) { return *p; }
RP_INLINE void v_store(double *p, vd x) { *p = x; }
RP_INLINE vd v_load_n(const double *p, int n, vd fill) { return n ? *p : fill; }
RP_INLINE void v_store_n(double *p, int n, vd x) {
    if (n) *p = x;
}
/* RP_W floats in, and the first n out. */
RP_INLINE vd v_load_floats(const float *p) { return *p; }
RP_INLINE void v_store_floats(float *p, int n, vd x) {
    if (n) *p = (float)x;
}
/* Truncate non-negative lanes to RP_W integers. */
RP_INLINE void v_store_int32(int32_t *p, vd x) { *p = (int32_t)x; }
RP_INLINE void v_store_uint8(uint8_t *p, vd x) { *p = (uint8_t)(int32_t)x; }

RP_INLINE vd v_add(vd a, vd b) { return a + b; }
RP_INLINE vd v_sub(vd a, vd b) { return a - b; }
RP_INLINE vd v_mul(vd a, vd b) { return a * b; }
RP_INLINE vd v_div(vd a, vd b) { return a / b; }
RP_INLINE vd v_sqrt(vd a) { return sqrt(a); }
RP_INLINE vd v_abs(vd a) { return fabs(a); }
RP_INLINE vd v_fma(vd a, vd b, vd c) { return a * b + c; }
RP_INLINE vd v_fnma(vd a, vd b, vd c) { return c - a * b; }
/* With a NaN among the operands the result differs between back ends. */
RP_INLINE vd v_max(vd a, vd b) { return a > b ? a : b; }
RP_INLINE vd v_min(vd a, vd b) { return a < b ? a : b; }
RP_INLINE vd v_round(vd a) { return fabs(a) < 0x1p51 ? (a + 0x1.8p52) - 0x1.8p52 : a; }

/* Comparisons with NaN are false. */
RP_INLINE vm v_lt(vd a, vd b) { return a < b; }
RP_INLINE vm v_le(vd a, vd b) { return a <= b; }
RP_INLINE vm v_eq(vd a, vd b) { return a == b; }
RP_INLINE vd v_select(vm mask, vd yes, vd no) { return mask ? yes : no; }
RP_INLINE vm m_and(vm a, vm b) { return a & b; }
RP_INLINE vm m_or(vm a, vm b) { return a | b; }
RP_INLINE unsigned m_bits(vm mask) { return (unsigned)mask; } /* lane i in bit i */

RP_INLINE double v_first(vd a) { return a; }
RP_INLINE double v_total(vd a) { return a; }
RP_INLINE double v_largest(vd a) { return a; }
RP_INLINE double v_smallest(vd a) { return a; }
RP_INLINE void v_transpose(vd rows[RP_W]) { (void)rows; }

RP_INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}
RP_INLINE double double_of(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* a * 2^e for whole e in [-1022, 1023]. */
RP_INLINE vd v_scale(vd a, vd e) { return a * double_of(bits_of(e + (0x1p52 + 1023)) << 52); }
/* a = mantissa * 2^exponent with the mantissa in [1, 2), for positive normal a. */
RP_INLINE vd v_exponent(vd a) { return (double)((int)(bits_of(a) >> 52) - 1023); }
RP_INLINE vd v_mantissa(vd a) {
    return double_of((bits_of(a) & 0x000FFFFFFFFFFFFFu) | 0x3FF0000000000000u);
}

#include "derived.h"

/* The vector interface of scalar.h with the eight lanes of avx512.h, in plain C.
 *
 * For tests only: compiled with RP_EMULATE_AVX512, the kernels take their AVX-512 shapes and block
 * sizes on a processor that lacks the instructions. */
#include "../common/run.h"

#define RP_NAME(family) family##_avx512
#define RP_W 8
#define RP_REGISTERS 32

typedef struct vd {
    double lane[RP_W];
} vd;
typedef unsigned vm;

#define RP_LANEWISE(signature, value) \
    RP_NOINLINE vd signature { \
        vd result; \
        for (int i = 0; i < RP_W; i++) result.lane[i] = (value); \
        return result; \
    }
#define RP_COMPARISON(name, relation) \
    RP_NOINLINE vm name(vd a, vd b) { \
        vm mask = 0; \
        for (int i = 0; i < RP_W; i++) mask |= (vm)(a.lane[i] relation b.lane[i]) << i; \
        return mask; \
    }
#define RP_REDUCTION(name, value) \
    RP_NOINLINE double name(vd x) { \
        for (int half = RP_W / 2; half; half /= 2) \
            for (int i = 0; i < half; i++) { \
                const double a = x.lane[i], b = x.lane[i + half]; \
                x.lane[i] = (value); \
            } \
        return x.lane[0]; \
    }

RP_LANEWISE(v_set(double x), x)
RP_LANEWISE(v_load(const double *p), p[i])
RP_LANEWISE(v_load_n(const double *p, int n, vd fill), i < n ? p[i] : fill.lane[i])
RP_NOINLINE void v_store_n(double *p, int n, vd x) {
    for (int i = 0; i < n; i++) p[i] = x.lane[i];
}
RP_NOINLINE void v_store(double *p, vd x) { v_store_n(p, RP_W, x); }
RP_LANEWISE(v_load_floats(const float *p), p[i])
RP_NOINLINE void v_store_floats(float *p, int n, vd x) {
    for (int i = 0; i < n; i++) p[i] = (float)x.lane[i];
}
RP_NOINLINE void v_store_int32(int32_t *p, vd x) {
    for (int i = 0; i < RP_W; i++) p[i] = (int32_t)x.lane[i];
}
RP_NOINLINE void v_store_uint8(uint8_t *p, vd x) {
    for (int i = 0; i < RP_W; i++) p[i] = (uint8_t)(int32_t)x.lane[i];
}

RP_LANEWISE(v_add(vd a, vd b), a.lane[i] + b.lane[i])
RP_LANEWISE(v_sub(vd a, vd b), a.lane[i] - b.lane[i])
RP_LANEWISE(v_mul(vd a, vd b), a.lane[i] * b.lane[i])
RP_LANEWISE(v_div(vd a, vd b), a.lane[i] / b.lane[i])
RP_LANEWISE(v_sqrt(vd a), sqrt(a.lane[i]))
RP_LANEWISE(v_abs(vd a), fabs(a.lane[i]))
RP_LANEWISE(v_fma(vd a, vd b, vd c), fma(a.lane[i], b.lane[i], c.lane[i]))
RP_LANEWISE(v_fnma(vd a, vd b, vd c), fma(-a.lane[i], b.lane[i], c.lane[i]))
RP_LANEWISE(v_max(vd a, vd b), RP_MAX(a.lane[i], b.lane[i]))
RP_LANEWISE(v_min(vd a, vd b), RP_MIN(a.lane[i], b.lane[i]))
RP_LANEWISE(v_round(vd a), nearbyint(a.lane[i]))

RP_COMPARISON(v_lt, <)
RP_COMPARISON(v_le, <=)
RP_COMPARISON(v_eq, ==)
RP_LANEWISE(v_select(vm mask, vd yes, vd no), mask >> i & 1 ? yes.lane[i] : no.lane[i])
RP_INLINE vm m_and(vm a, vm b) { return a & b; }
RP_INLINE vm m_or(vm a, vm b) { return a | b; }
RP_INLINE unsigned m_bits(vm mask) { return mask; }

RP_INLINE double v_first(vd a) { return a.lane[0]; }
RP_REDUCTION(v_total, a + b)
RP_REDUCTION(v_largest, RP_MAX(a, b))
RP_REDUCTION(v_smallest, RP_MIN(a, b))

RP_NOINLINE void v_transpose(vd rows[RP_W]) {
    for (int i = 0; i < RP_W; i++)
        for (int j = 0; j < i; j++) {
            const double above = rows[j].lane[i];
            rows[j].lane[i] = rows[i].lane[j];
            rows[i].lane[j] = above;
        }
}

RP_LANEWISE(v_scale(vd a, vd e), ldexp(a.lane[i], (int)fmax(-4000, fmin(4000, e.lane[i]))))
RP_LANEWISE(v_exponent(vd a), logb(a.lane[i]))
RP_LANEWISE(v_mantissa(vd a), fabs(2 * frexp(a.lane[i], &(int){0})))

#include "derived.h"

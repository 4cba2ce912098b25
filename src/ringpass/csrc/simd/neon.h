/* The vector interface of scalar.h on 64-bit ARM. */
#include <arm_neon.h>

#include "../common/run.h"

#define RP_NAME(family) family##_neon
#define RP_W 2
#define RP_REGISTERS 32

typedef float64x2_t vd;
typedef uint64x2_t vm;

RP_INLINE vd v_set(double x) { return vdupq_n_f64(x); }
RP_INLINE vd v_load(const double *p) { return vld1q_f64(p); }
RP_INLINE void v_store(double *p, vd x) { vst1q_f64(p, x); }
RP_INLINE vd v_load_n(const double *p, int n, vd fill) {
    return n == 2 ? vld1q_f64(p) : n == 1 ? vld1q_lane_f64(p, fill, 0) : fill;
}
RP_INLINE void v_store_n(double *p, int n, vd x) {
    if (n == 2) vst1q_f64(p, x);
    if (n == 1) vst1q_lane_f64(p, x, 0);
}
RP_INLINE vd v_load_floats(const float *p) { return vcvt_f64_f32(vld1_f32(p)); }
RP_INLINE void v_store_floats(float *p, int n, vd x) {
    if (n == 2) vst1_f32(p, vcvt_f32_f64(x));
    if (n == 1) p[0] = (float)vgetq_lane_f64(x, 0);
}
RP_INLINE void v_store_int32(int32_t *p, vd x) { vst1_s32(p, vmovn_s64(vcvtq_s64_f64(x))); }
RP_INLINE void v_store_uint8(uint8_t *p, vd x) {
    int64x2_t whole = vcvtq_s64_f64(x);
    p[0] = (uint8_t)vgetq_lane_s64(whole, 0);
    p[1] = (uint8_t)vgetq_lane_s64(whole, 1);
}

RP_INLINE vd v_add(vd a, vd b) { return vaddq_f64(a, b); }
RP_INLINE vd v_sub(vd a, vd b) { return vsubq_f64(a, b); }
RP_INLINE vd v_mul(vd a, vd b) { return vmulq_f64(a, b); }
RP_INLINE vd v_div(vd a, vd b) { return vdivq_f64(a, b); }
RP_INLINE vd v_sqrt(vd a) { return vsqrtq_f64(a); }
RP_INLINE vd v_abs(vd a) { return vabsq_f64(a); }
RP_INLINE vd v_fma(vd a, vd b, vd c) { return vfmaq_f64(c, a, b); }
RP_INLINE vd v_fnma(vd a, vd b, vd c) { return vfmsq_f64(c, a, b); }
RP_INLINE vd v_max(vd a, vd b) { return vmaxq_f64(a, b); }
RP_INLINE vd v_min(vd a, vd b) { return vminq_f64(a, b); }
RP_INLINE vd v_round(vd a) { return vrndnq_f64(a); }

RP_INLINE vm v_lt(vd a, vd b) { return vcltq_f64(a, b); }
RP_INLINE vm v_le(vd a, vd b) { return vcleq_f64(a, b); }
RP_INLINE vm v_eq(vd a, vd b) { return vceqq_f64(a, b); }
RP_INLINE vd v_select(vm mask, vd yes, vd no) { return vbslq_f64(mask, yes, no); }
RP_INLINE vm m_and(vm a, vm b) { return vandq_u64(a, b); }
RP_INLINE vm m_or(vm a, vm b) { return vorrq_u64(a, b); }
RP_INLINE unsigned m_bits(vm mask) {
    return (unsigned)((vgetq_lane_u64(mask, 0) & 1) | (vgetq_lane_u64(mask, 1) & 2));
}

RP_INLINE double v_first(vd a) { return vgetq_lane_f64(a, 0); }
RP_INLINE double v_total(vd a) { return vaddvq_f64(a); }
RP_INLINE double v_largest(vd a) { return vmaxvq_f64(a); }
RP_INLINE double v_smallest(vd a) { return vminvq_f64(a); }

RP_INLINE void v_transpose(vd rows[RP_W]) {
    vd firsts = vzip1q_f64(rows[0], rows[1]);
    rows[1] = vzip2q_f64(rows[0], rows[1]);
    rows[0] = firsts;
}

RP_INLINE vd v_scale(vd a, vd e) {
    uint64x2_t biased = vreinterpretq_u64_f64(v_add(e, v_set(0x1p52 + 1023)));
    return v_mul(a, vreinterpretq_f64_u64(vshlq_n_u64(biased, 52)));
}
RP_INLINE vd v_exponent(vd a) {
    return v_sub(vcvtq_f64_u64(vshrq_n_u64(vreinterpretq_u64_f64(a), 52)), v_set(1023));
}
RP_INLINE vd v_mantissa(vd a) { return vbslq_f64(vdupq_n_u64(0x000FFFFFFFFFFFFFu), a, v_set(1.0)); }

#include "derived.h"

/* The vector interface of scalar.h on AVX-512 (F, DQ, BW and VL). */
#ifdef RP_EMULATE_AVX512
#include "emulated.h"
#else
#include <immintrin.h>

#include "../common/run.h"

#if defined(__clang__)
#pragma clang attribute push( \
    __attribute__((target("avx2,fma,avx512f,avx512dq,avx512bw,avx512vl"))), apply_to = function)
#define RP_TARGET_PUSHED
#elif defined(__GNUC__)
#pragma GCC target("avx2,fma,avx512f,avx512dq,avx512bw,avx512vl")
#endif

#define RP_NAME(family) family##_avx512
#define RP_W 8
#define RP_REGISTERS 32

typedef __m512d vd;
typedef __mmask8 vm;

RP_INLINE vm first_lanes(int n) { return (vm)((1u << n) - 1); }

RP_INLINE vd v_set(double x) { return _mm512_set1_pd(x); }
RP_INLINE vd v_load(const double *p) { return _mm512_loadu_pd(p); }
RP_INLINE void v_store(double *p, vd x) { _mm512_storeu_pd(p, x); }
RP_INLINE vd v_load_n(const double *p, int n, vd fill) {
    return _mm512_mask_loadu_pd(fill, first_lanes(n), p);
}
RP_INLINE void v_store_n(double *p, int n, vd x) { _mm512_mask_storeu_pd(p, first_lanes(n), x); }
RP_INLINE vd v_load_floats(const float *p) { return _mm512_cvtps_pd(_mm256_loadu_ps(p)); }
RP_INLINE void v_store_floats(float *p, int n, vd x) {
    _mm256_mask_storeu_ps(p, first_lanes(n), _mm512_cvtpd_ps(x));
}
RP_INLINE void v_store_int32(int32_t *p, vd x) {
    _mm256_storeu_si256((__m256i *)p, _mm512_cvttpd_epi32(x));
}
RP_INLINE void v_store_uint8(uint8_t *p, vd x) {
    _mm_storel_epi64((__m128i *)p, _mm256_cvtepi32_epi8(_mm512_cvttpd_epi32(x)));
}

RP_INLINE vd v_add(vd a, vd b) { return _mm512_add_pd(a, b); }
RP_INLINE vd v_sub(vd a, vd b) { return _mm512_sub_pd(a, b); }
RP_INLINE vd v_mul(vd a, vd b) { return _mm512_mul_pd(a, b); }
RP_INLINE vd v_div(vd a, vd b) { return _mm512_div_pd(a, b); }
RP_INLINE vd v_sqrt(vd a) { return _mm512_sqrt_pd(a); }
RP_INLINE vd v_abs(vd a) { return _mm512_andnot_pd(v_set(-0.0), a); }
RP_INLINE vd v_fma(vd a, vd b, vd c) { return _mm512_fmadd_pd(a, b, c); }
RP_INLINE vd v_fnma(vd a, vd b, vd c) { return _mm512_fnmadd_pd(a, b, c); }
RP_INLINE vd v_max(vd a, vd b) { return _mm512_max_pd(a, b); }
RP_INLINE vd v_min(vd a, vd b) { return _mm512_min_pd(a, b); }
RP_INLINE vd v_round(vd a) {
    return _mm512_roundscale_pd(a, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
}

RP_INLINE vm v_lt(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
RP_INLINE vm v_le(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
RP_INLINE vm v_eq(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
RP_INLINE vd v_select(vm mask, vd yes, vd no) { return _mm512_mask_blend_pd(mask, no, yes); }
RP_INLINE vm m_and(vm a, vm b) { return (vm)(a & b); }
RP_INLINE vm m_or(vm a, vm b) { return (vm)(a | b); }
RP_INLINE unsigned m_bits(vm mask) { return mask; }

RP_INLINE double v_first(vd a) { return _mm_cvtsd_f64(_mm512_castpd512_pd128(a)); }
RP_INLINE double v_total(vd a) { return _mm512_reduce_add_pd(a); }
RP_INLINE double v_largest(vd a) { return _mm512_reduce_max_pd(a); }
RP_INLINE double v_smallest(vd a) { return _mm512_reduce_min_pd(a); }

RP_INLINE void v_transpose(vd rows[RP_W]) {
    vd pairs[8], quads[8];
    RP_UNROLL for (int i = 0; i < 8; i += 2) {
        pairs[i] = _mm512_unpacklo_pd(rows[i], rows[i + 1]);
        pairs[i + 1] = _mm512_unpackhi_pd(rows[i], rows[i + 1]);
    }
    RP_UNROLL for (int i = 0; i < 4; i++) {
        int at = i / 2 * 4 + i % 2;
        quads[at] = _mm512_shuffle_f64x2(pairs[at], pairs[at + 2], 0x88);
        quads[at + 2] = _mm512_shuffle_f64x2(pairs[at], pairs[at + 2], 0xDD);
    }
    RP_UNROLL for (int i = 0; i < 4; i++) {
        rows[i] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0x88);
        rows[i + 4] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0xDD);
    }
}

/* The divider takes 16 cycles for a vector, and more for a root. */
#define RP_OWN_RECIPROCAL
#define RP_OWN_ROUGH_SQRT
RP_INLINE vd v_reciprocal(vd a) {
    const vd guess = _mm512_rcp14_pd(a), error = v_fnma(a, guess, v_set(1));
    const vd better = v_fma(guess, error, guess);
    return v_fma(better, v_mul(error, error), better);
}
RP_INLINE vd v_rough_sqrt(vd a) { return v_mul(a, _mm512_rsqrt14_pd(v_max(a, v_set(DBL_MIN)))); }

RP_INLINE vd v_scale(vd a, vd e) { return _mm512_scalef_pd(a, e); }
RP_INLINE vd v_exponent(vd a) { return _mm512_getexp_pd(a); }
RP_INLINE vd v_mantissa(vd a) { return _mm512_getmant_pd(a, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero); }

#include "derived.h"
#endif

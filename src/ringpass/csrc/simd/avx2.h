/* The vector interface of scalar.h on AVX2 with FMA. */
#include <immintrin.h>

#include "../common/run.h"

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#define RP_TARGET_PUSHED
#elif defined(__GNUC__)
#pragma GCC target("avx2,fma")
#endif

#define RP_NAME(family) family##_avx2
#define RP_W 4
#define RP_REGISTERS 16

typedef __m256d vd;
typedef __m256d vm;

RP_INLINE __m256i first_lanes(int n) {
    return _mm256_cmpgt_epi64(_mm256_set1_epi64x(n), _mm256_setr_epi64x(0, 1, 2, 3));
}

RP_INLINE vd v_set(double x) { return _mm256_set1_pd(x); }
RP_INLINE vd v_load(const double *p) { return _mm256_loadu_pd(p); }
RP_INLINE void v_store(double *p, vd x) { _mm256_storeu_pd(p, x); }
RP_INLINE vd v_load_n(const double *p, int n, vd fill) {
    __m256i mask = first_lanes(n);
    return _mm256_blendv_pd(fill, _mm256_maskload_pd(p, mask), _mm256_castsi256_pd(mask));
}
RP_INLINE void v_store_n(double *p, int n, vd x) { _mm256_maskstore_pd(p, first_lanes(n), x); }
RP_INLINE vd v_load_floats(const float *p) { return _mm256_cvtps_pd(_mm_loadu_ps(p)); }
RP_INLINE void v_store_floats(float *p, int n, vd x) {
    const __m128 floats = _mm256_cvtpd_ps(x);
    const __m128i first = _mm_cmpgt_epi32(_mm_set1_epi32(n), _mm_setr_epi32(0, 1, 2, 3));
    if (n == RP_W) _mm_storeu_ps(p, floats);
    else _mm_maskstore_ps(p, first, floats);
}
RP_INLINE void v_store_int32(int32_t *p, vd x) {
    _mm_storeu_si128((__m128i *)p, _mm256_cvttpd_epi32(x));
}
RP_INLINE void v_store_uint8(uint8_t *p, vd x) {
    const __m128i lowest_bytes = _mm_set1_epi32(0x0C080400);
    int32_t bytes = _mm_cvtsi128_si32(_mm_shuffle_epi8(_mm256_cvttpd_epi32(x), lowest_bytes));
    memcpy(p, &bytes, sizeof bytes);
}

RP_INLINE vd v_add(vd a, vd b) { return _mm256_add_pd(a, b); }
RP_INLINE vd v_sub(vd a, vd b) { return _mm256_sub_pd(a, b); }
RP_INLINE vd v_mul(vd a, vd b) { return _mm256_mul_pd(a, b); }
RP_INLINE vd v_div(vd a, vd b) { return _mm256_div_pd(a, b); }
RP_INLINE vd v_sqrt(vd a) { return _mm256_sqrt_pd(a); }
RP_INLINE vd v_abs(vd a) { return _mm256_andnot_pd(v_set(-0.0), a); }
RP_INLINE vd v_fma(vd a, vd b, vd c) { return _mm256_fmadd_pd(a, b, c); }
RP_INLINE vd v_fnma(vd a, vd b, vd c) { return _mm256_fnmadd_pd(a, b, c); }
RP_INLINE vd v_max(vd a, vd b) { return _mm256_max_pd(a, b); }
RP_INLINE vd v_min(vd a, vd b) { return _mm256_min_pd(a, b); }
RP_INLINE vd v_round(vd a) {
    return _mm256_round_pd(a, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
}

RP_INLINE vm v_lt(vd a, vd b) { return _mm256_cmp_pd(a, b, _CMP_LT_OQ); }
RP_INLINE vm v_le(vd a, vd b) { return _mm256_cmp_pd(a, b, _CMP_LE_OQ); }
RP_INLINE vm v_eq(vd a, vd b) { return _mm256_cmp_pd(a, b, _CMP_EQ_OQ); }
RP_INLINE vd v_select(vm mask, vd yes, vd no) { return _mm256_blendv_pd(no, yes, mask); }
RP_INLINE vm m_and(vm a, vm b) { return _mm256_and_pd(a, b); }
RP_INLINE vm m_or(vm a, vm b) { return _mm256_or_pd(a, b); }
RP_INLINE unsigned m_bits(vm mask) { return (unsigned)_mm256_movemask_pd(mask); }

RP_INLINE double v_first(vd a) { return _mm_cvtsd_f64(_mm256_castpd256_pd128(a)); }
#define RP_REDUCTION(name, combine) \
    RP_INLINE double name(vd a) { \
        a = combine(a, _mm256_permute2f128_pd(a, a, 1)); \
        return v_first(combine(a, _mm256_permute_pd(a, 5))); \
    }
RP_REDUCTION(v_total, v_add)
RP_REDUCTION(v_largest, v_max)
RP_REDUCTION(v_smallest, v_min)

RP_INLINE void v_transpose(vd rows[RP_W]) {
    vd a = _mm256_unpacklo_pd(rows[0], rows[1]), b = _mm256_unpackhi_pd(rows[0], rows[1]);
    vd c = _mm256_unpacklo_pd(rows[2], rows[3]), d = _mm256_unpackhi_pd(rows[2], rows[3]);
    rows[0] = _mm256_permute2f128_pd(a, c, 0x20);
    rows[1] = _mm256_permute2f128_pd(b, d, 0x20);
    rows[2] = _mm256_permute2f128_pd(a, c, 0x31);
    rows[3] = _mm256_permute2f128_pd(b, d, 0x31);
}

RP_INLINE vd v_scale(vd a, vd e) {
    __m256i biased = _mm256_castpd_si256(v_add(e, v_set(0x1p52 + 1023)));
    return v_mul(a, _mm256_castsi256_pd(_mm256_slli_epi64(biased, 52)));
}
RP_INLINE vd v_exponent(vd a) {
    vd biased = _mm256_castsi256_pd(_mm256_srli_epi64(_mm256_castpd_si256(a), 52));
    return v_sub(_mm256_or_pd(biased, v_set(0x1p52)), v_set(0x1p52 + 1023));
}
RP_INLINE vd v_mantissa(vd a) {
    return _mm256_or_pd(_mm256_andnot_pd(v_set(-INFINITY), a), v_set(1.0));
}

/* Halving the bits halves the exponent, and keeps the divider free. */
#define RP_OWN_ROUGH_SQRT
RP_INLINE vd v_rough_sqrt(vd a) {
    const __m256i half = _mm256_srli_epi64(_mm256_castpd_si256(a), 1);
    const __m256i root = _mm256_add_epi64(half, _mm256_set1_epi64x(0x1FF7A3C5 * (1LL << 32)));
    return _mm256_and_pd(_mm256_castsi256_pd(root), v_lt(v_set(0), a));
}

#include "derived.h"

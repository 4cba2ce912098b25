/* What differs between compilers and processors. */
#ifndef RP_PLATFORM_H
#define RP_PLATFORM_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) || defined(_M_X64)
#define RP_X86 1
#else
#define RP_X86 0
#endif
#if defined(__aarch64__) || defined(_M_ARM64)
#define RP_ARM 1
#else
#define RP_ARM 0
#endif

#if defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#define RP_INLINE static __forceinline
#define RP_NOINLINE static __declspec(noinline)
#define RP_RESTRICT __restrict
#define RP_UNROLL
#define RP_UNROLL_BY_FOUR
#define RP_PREFETCH(address) ((void)(address))
#else
#define RP_INLINE static inline __attribute__((always_inline, unused))
#define RP_NOINLINE static __attribute__((noinline, unused))
#define RP_RESTRICT __restrict__
#define RP_PREFETCH(address) __builtin_prefetch(address)
#define RP_UNROLL_BY_FOUR _Pragma("GCC unroll 4")
/* For loops whose count is a constant of at most 16 once inlined. */
#if defined(__clang__)
#define RP_UNROLL _Pragma("clang loop unroll(full)")
#pragma clang diagnostic ignored "-Wpass-failed"
#else
#define RP_UNROLL _Pragma("GCC unroll 16")
#endif
#endif

/* RP_COMPACT leaves inlining and unrolling to the compiler, for code whose speed matters less than
 * the time to compile it. With a sanitizer's check on every access, that time would be minutes.
 * RP_IDLE marks a back end that the processor will not choose, which needs no unrolled sizes. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define RP_COMPACT 1
#elif defined(__has_feature)
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#define RP_COMPACT 1
#endif
#endif
#if defined(__GNUC__) && defined(RP_COMPACT)
#undef RP_INLINE
#undef RP_UNROLL
#undef RP_UNROLL_BY_FOUR
#define RP_INLINE static inline __attribute__((unused))
#define RP_UNROLL
#define RP_UNROLL_BY_FOUR
#endif

#define RP_MIN(a, b) ((a) < (b) ? (a) : (b))
#define RP_MAX(a, b) ((a) > (b) ? (a) : (b))
#define RP_LN2 0.693147180559945309417232121458
#define RP_LOG2E 1.44269504088896340735992468100

/* Return from the calling function unless `call` gives RP_OK. */
#define RP_TRY(call) \
    do { \
        int tried_ = (call); \
        if (tried_) return tried_; \
    } while (0)

RP_INLINE int64_t rp_ceil_div(int64_t a, int64_t b) { return a / b + (a % b != 0); }
RP_INLINE int64_t rp_round_up(int64_t a, int64_t b) { return rp_ceil_div(a, b) * b; }

/* A hint, so the address may lie outside the array. */
RP_INLINE void rp_prefetch(const double *values, int64_t offset) {
    RP_PREFETCH((const void *)((uintptr_t)values + (uintptr_t)offset * sizeof(double)));
}

/* The position of the lowest set bit; `bits` is not zero. */
RP_INLINE int rp_lowest_bit(unsigned bits) {
#if defined(_MSC_VER) && !defined(__clang__)
    unsigned long position;
    _BitScanForward(&position, bits);
    return (int)position;
#else
    return __builtin_ctz(bits);
#endif
}

/* A compensated sum of finite terms: log-likelihoods add millions of them. */
typedef struct rp_sum {
    double high, low;
} rp_sum;

RP_INLINE void rp_sum_add(rp_sum *sum, double term) {
    double high = sum->high + term, moved = high - sum->high;
    if (fabs(high) <= DBL_MAX) sum->low += (sum->high - (high - moved)) + (term - moved);
    sum->high = high;
}
RP_INLINE double rp_sum_value(rp_sum sum) { return sum.high + sum.low; }

/* GCC for Windows aligns the stack to 16 bytes, yet spills wider vectors with moves that fault
 * unless aligned. The assembler is told to emit the unaligned forms, which cost the same. */
#if RP_X86 && (defined(_WIN32) || defined(__CYGWIN__)) && defined(__GNUC__) && !defined(__clang__)
#define RP_REPLACE_MOVE(aligned, unaligned) \
    __asm__(".macro " #aligned " operands:vararg\n" #unaligned " \\operands\n.endm")
RP_REPLACE_MOVE(vmovapd, vmovupd);
RP_REPLACE_MOVE(vmovaps, vmovups);
RP_REPLACE_MOVE(vmovdqa, vmovdqu);
RP_REPLACE_MOVE(vmovdqa32, vmovdqu32);
RP_REPLACE_MOVE(vmovdqa64, vmovdqu64);
#endif

#endif

/* Which instruction sets this processor and its operating system support. */
#define _CRT_SECURE_NO_WARNINGS
#include <stdlib.h>
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif

#include "run.h"

#if defined(_MSC_VER) && !defined(__clang__)
typedef volatile long cached_int; /* aligned loads and stores are atomic under MSVC */
#else
typedef _Atomic int cached_int;
#endif

#if RP_X86
#if defined(_MSC_VER)
#include <immintrin.h>
#include <intrin.h>
static void cpuid(unsigned leaf, unsigned registers[4]) {
    __cpuidex((int *)registers, (int)leaf, 0);
}
static uint64_t saved_registers(void) { return _xgetbv(0); }
#else
#include <cpuid.h>
static void cpuid(unsigned leaf, unsigned registers[4]) {
    __cpuid_count(leaf, 0, registers[0], registers[1], registers[2], registers[3]);
}
static uint64_t saved_registers(void) {
    unsigned low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return (uint64_t)high << 32 | low;
}
#endif

static int has_all(uint64_t bits, uint64_t wanted) { return (bits & wanted) == wanted; }

#ifdef __APPLE__
/* macOS saves a thread's AVX-512 registers, and says so in XCR0, only after their first use, so ask
 * the kernel. Before Darwin 21.3 a signal, such as Ctrl-C, could corrupt the mask registers. */
static int system_saves_avx512(void) {
    int present = 0;
    char release[64] = "", *rest;
    size_t size = sizeof present, length = sizeof release - 1;
    if (sysctlbyname("hw.optional.avx512f", &present, &size, NULL, 0) || !present) return 0;
    if (sysctlbyname("kern.osrelease", release, &length, NULL, 0)) return 0;
    const long major = strtol(release, &rest, 10);
    return major > 21 || (major == 21 && *rest == '.' && strtol(rest + 1, NULL, 10) >= 3);
}
#else
static int system_saves_avx512(void) { return has_all(saved_registers(), 0xE6); }
#endif

static int detect_vector_backends(void) {
    const unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28, avx2 = 1u << 5;
    const unsigned avx512_f_dq_bw_vl = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31;
    unsigned registers[4];
    cpuid(0, registers);
    if (registers[0] < 7) return 0;
    cpuid(1, registers);
    if (!has_all(registers[2], fma_osxsave_avx)) return 0;
    cpuid(7, registers);
    if (!has_all(saved_registers(), 0x06) || !has_all(registers[1], avx2)) return 0;
    if (!has_all(registers[1], avx512_f_dq_bw_vl) || !system_saves_avx512())
        return 1 << RP_BACKEND_AVX2;
    return 1 << RP_BACKEND_AVX2 | 1 << RP_BACKEND_AVX512;
}
#else
static int detect_vector_backends(void) { return RP_ARM ? 1 << RP_BACKEND_NEON : 0; }
#endif

const char *rp_backend_name(int backend) {
    static const char *const names[] = {"auto", "scalar", "avx2", "avx512", "neon"};
    return backend >= RP_BACKEND_AUTO && backend <= RP_BACKEND_NEON ? names[backend] : "unknown";
}

int rp_backend_available(int backend) {
    static cached_int cache; /* cpuid traps to the hypervisor in a virtual machine */
    int found = cache;
    if (!found) cache = found = 1 << RP_BACKEND_SCALAR | detect_vector_backends();
#ifdef RP_EMULATE_AVX512
    const char *forced = getenv("RINGPASS_SIMD"); /* too slow to be offered unasked */
    if (backend == RP_BACKEND_AVX512) return forced && !strcmp(forced, "avx512");
#endif
    return backend > RP_BACKEND_AUTO && backend <= RP_BACKEND_NEON && (found >> backend & 1);
}

static int choose_backend(void) {
    const char *forced = getenv("RINGPASS_SIMD");
    if (forced && (!*forced || !strcmp(forced, "auto"))) forced = NULL;
#ifdef RP_WITHOUT_AVX512
    /* Built on a processor without AVX-512. On one that has it, AVX2 stands in. */
    if (rp_backend_available(RP_BACKEND_AVX512) && (!forced || !strcmp(forced, "avx512")))
        return RP_BACKEND_AVX2;
#endif
    for (int backend = RP_BACKEND_NEON; backend > RP_BACKEND_AUTO; backend--)
        if (rp_backend_available(backend) && (!forced || !strcmp(forced, rp_backend_name(backend))))
            return backend;
    return -1;
}

int rp_backend_default(void) {
    static cached_int cache;
    int backend = cache;
    if (!backend) cache = backend = choose_backend();
    return backend;
}

/* The state of one call on one thread: back end, floating-point mode, interruption, sharing out. */
#ifndef RP_RUN_H
#define RP_RUN_H

#include "../../include/ringpass/core.h"
#include "arena.h"

typedef struct rp_run {
    rp_options options; /* with `backend` resolved and `workers` at least 1 */
    uint64_t caller_mode;
    int64_t work;
} rp_run;

/* The back end and the worker count that `options` stand for; the back end is -1 if unusable. */
int rp_resolve_backend(const rp_options *options);
int rp_resolve_workers(const rp_options *options);

/* Between these two, subnormal results flush to zero: they cost a hundred cycles each.
 * rp_leave is due only after RP_OK from rp_enter, and hands `status` through. */
int rp_enter(rp_run *run, const rp_options *options);
int rp_leave(rp_run *run, int status);

int rp_poll(rp_run *run);

/* Report about `work` arithmetic operations done; gives RP_OK or RP_INTERRUPTED. */
RP_INLINE int rp_tick(rp_run *run, int64_t work) {
    run->work += work;
    return run->work < (1 << 21) ? RP_OK : rp_poll(run);
}

/* Run `count` tasks on at most `workers` threads. Each task gets a run of its own, which shares
 * out no further. */
typedef int (*rp_run_task)(rp_run *run, void *argument, int64_t index, int worker);
int rp_spread(rp_run *run, int workers, int64_t count, rp_run_task task, void *argument);

/* Task `index` of `count`, renumbered so that those running at the same time lie far apart:
 * threads that first touch the same page wait for one another. */
RP_INLINE int64_t rp_far_apart(int64_t index, int64_t count, int workers) {
    int64_t each = count / workers;
    return index < each * workers ? index % workers * each + index / workers : index;
}

/* A family of kernels defines `family_<back end>` in one file per back end, and picks among them
 * with RP_TABLE. */
#define RP_DECLARE_TABLES(type, family) \
    extern const type family##_scalar, family##_avx2, family##_avx512, family##_neon
#if RP_X86 && defined(RP_WITHOUT_AVX512)
#define RP_TABLE(family, backend) \
    ((backend) == RP_BACKEND_AVX512 || (backend) == RP_BACKEND_AVX2 ? &family##_avx2 \
                                                                    : &family##_scalar)
#elif RP_X86
#define RP_TABLE(family, backend) \
    ((backend) == RP_BACKEND_AVX512 ? &family##_avx512 \
     : (backend) == RP_BACKEND_AVX2 ? &family##_avx2 \
                                    : &family##_scalar)
#elif RP_ARM
#define RP_TABLE(family, backend) ((backend) == RP_BACKEND_NEON ? &family##_neon : &family##_scalar)
#else
#define RP_TABLE(family, backend) ((void)(backend), &family##_scalar)
#endif

#endif

/* The variants of the kernels: careful, for any size, and unrolled for the common sizes. */
#ifndef RP_DYNAMICS_VARIANTS_H
#define RP_DYNAMICS_VARIANTS_H

#include "records.h"

#if RP_W > 1 && !defined(RP_IDLE)
#define UNROLLED 1
#else
#define UNROLLED 0
#endif

#define CAREFUL 1
#define FIXED 0
#define NAME(name) name##_carefully
#include "variant.h"
#undef CAREFUL

#define CAREFUL 0
#if UNROLLED
#define FIXED 1
#define NAME(name) name##_1
#include "variant.h"
#define FIXED 2
#define NAME(name) name##_2
#include "variant.h"
#define FIXED 3
#define NAME(name) name##_3
#include "variant.h"
#define FIXED 4
#define NAME(name) name##_4
#include "variant.h"
#endif
#define FIXED 0 /* last, which leaves EACH a plain loop */
#define NAME(name) name##_any
#include "variant.h"

static const kernels *kernels_for(int64_t d) {
#if UNROLLED
    static const kernels *const unrolled[] = {&kernels_1, &kernels_2, &kernels_3, &kernels_4};
    if (d <= 4) return unrolled[d - 1];
#endif
    (void)d;
    return &kernels_any;
}

#endif

/* One back end's table of Gaussian kernels. */
#include "exchange.h"
#include "lanes.h"
#include "level.h"
#include "observer.h"

#include "sized.h" /* for any size, as any_size.h has left FIXED */
#define FIXED 1
#include "sized.h"
#define FIXED 2
#include "sized.h"

/* clang-format off */
#if RP_W > 1 && !defined(RP_IDLE)
#define FIXED 3
#include "sized.h"
#define FIXED 4
#include "sized.h"
#define FIXED 5
#include "sized.h"
#define FIXED 6
#include "sized.h"
#define FOR_LARGER(name, d) \
    ((d) == 3 ? name##_3 : (d) == 4 ? name##_4 : (d) == 5 ? name##_5 : (d) == 6 ? name##_6 : name##_0)
#else /* few processors need this back end, and unrolling is most of the time to compile it */
#define FOR_LARGER(name, d) name##_0
#endif
#define FOR_SIZE(name, d) ((d) == 1 ? name##_1 : (d) == 2 ? name##_2 : FOR_LARGER(name, d))
/* clang-format on */

/* Lane l gets piece + l of one copy or, if `across_copies`, one piece of copy + l. Unused lanes
 * read what lane 0 reads. */
static void fill_lanes(scratch *s, const rp_level *level, int64_t piece, int64_t copy,
                       int across_copies) {
    const rp_system *system = &level->system;
    lanes *at = &s->at;
    int64_t used = across_copies ? level->copies - copy : level->pieces - piece;
    double lengths[RP_W];
    at->shortest = at->longest = level->piece[piece].length;
    EACH_LANE(l) {
        int64_t offset = l < used ? l : 0;
        int64_t p = across_copies ? piece : piece + offset;
        int64_t c = across_copies ? copy + offset : copy;
        const rp_piece *own = level->piece + p;
        at->node[l] = (level->first_copy + c) * level->nodes + own->start;
        at->length[l] = l < used ? own->length : 0;
        at->slot[l] = c * level->pieces + p;
        at->next[l] = c * level->pieces + own->next;
        at->shortest = RP_MIN(at->shortest, own->length);
        at->longest = RP_MAX(at->longest, own->length);
        lengths[l] = (double)at->length[l];
    }
    at->lengths = v_load(lengths);
    if (level->factor_use != RP_FACTOR_REUSE || system->y.data)
        stream_open(&s->diagonal, system->diagonal, at);
    stream_open(&s->coupling, system->coupling, at);
    stream_open(&s->mean, system->mean, at);
    s->observer.refresh = FOR_SIZE(refresh, system->m);
    if (system->y.data) observer_open(&s->observer, system, at);
}

RP_INLINE double *kept_factor(const rp_level *level, int64_t piece) {
    return level->factor + level->piece[piece].stored * rp_packed(level->system.d) * level->width;
}

static int run_group(rp_run *run, const rp_level *level, int phase, int64_t group, void *memory) {
    const rp_system *system = &level->system;
    int64_t d = system->d, *reach = level->reach + group;
    int solving = system->x && !(level->last && phase == RP_REDUCE);
    int inverting = system->covariances && phase == RP_EXPAND;
    scratch s;
    take_scratch(&s, level, memory);
    vd *factor = level->factor ? (vd *)kept_factor(level, group * RP_W) : s.factor;
    for (int64_t copy = 0; copy < level->copies; copy++) {
        fill_lanes(&s, level, group * RP_W, copy, 0);
        /* Eliminating twice costs less than writing the factor to memory and reading it back. */
        if (level->factor_use != RP_FACTOR_REUSE) {
            vd *wanted = level->factor || solving || inverting ? factor : NULL;
            RP_TRY(FOR_SIZE(eliminate, d)(run, level, phase, &s, wanted, reach));
        }
        if (solving) RP_TRY(FOR_SIZE(substitute, d)(run, level, phase, &s, factor, *reach));
        if (inverting) RP_TRY(FOR_SIZE(invert, d)(run, level, &s, factor, *reach));
    }
    return RP_OK;
}

static int run_copies(rp_run *run, const rp_level *level, int phase, int64_t piece, void *memory) {
    int64_t d = level->system.d, reach = level->reach[piece / level->width];
    int64_t length = level->piece[piece].length;
    const double *kept = kept_factor(level, piece) + piece % level->width;
    scratch s;
    take_scratch(&s, level, memory);
    for (int64_t i = level->last ? 0 : rp_packed(d); i < length * rp_packed(d); i++)
        s.factor[i] = v_set(kept[i * level->width]);
    for (int64_t copy = 0; copy < level->copies; copy += RP_W) {
        fill_lanes(&s, level, piece, copy, 1);
        RP_TRY(FOR_SIZE(substitute, d)(run, level, phase, &s, s.factor, RP_MIN(reach, length)));
    }
    return RP_OK;
}

static int64_t scratch_size(const rp_level *level) {
    scratch s;
    return take_scratch(&s, level, NULL);
}

static int copy_finite(double *to, const double *from, int64_t count) {
    vd poison = v_zero();
    int64_t i = 0;
    for (; i + RP_W <= count; i += RP_W) {
        vd values = v_load(from + i);
        v_store(to + i, values);
        poison = v_fma(values, v_zero(), poison);
    }
    vd rest = v_load_n(from + i, (int)(count - i), v_zero());
    v_store_n(to + i, (int)(count - i), rest);
    return v_total(v_fma(rest, v_zero(), poison)) == 0;
}

/* Whether every diagonal entry safely exceeds its two couplings, and keeps its pivot in range. */
static int dominates(const double *diagonal, const double *before, const double *after,
                     int64_t count) {
    for (int64_t i = 0; i < count; i += RP_W) {
        vd own = v_load_up_to(diagonal + i, count - i, 1);
        vd others = v_add(v_abs(v_load_up_to(before + i, count - i, 0)),
                          v_abs(v_load_up_to(after + i, count - i, 0)));
        vd least = v_fma(others, v_set(1 + 10 * RP_ILL_CONDITIONED_BELOW), v_set(0x1p-900));
        if (!m_all(m_and(v_lt(least, own), v_lt(own, v_set(0x1p900))))) return 0;
    }
    return 1;
}

const rp_gaussian_table RP_NAME(rp_gaussian) = {RP_W,       scratch_size, run_group,
                                                run_copies, copy_finite,  dominates};

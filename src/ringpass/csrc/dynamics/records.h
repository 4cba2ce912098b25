/* The layouts that the kernels share. Every number is a vector with one lane for each ring or
 * piece.
 *
 * A row says  T x = z + S t  with an error of variance 1 / weight. Rows are combined by rotations
 * without square roots (Gentleman). A negative weight marks an exact row, whose true weight is the
 * size of that times a number that goes to infinity, so that determinants keep their Jacobians. */
#ifndef RP_DYNAMICS_RECORDS_H
#define RP_DYNAMICS_RECORDS_H

#include "../common/platform.h"
#include "../simd/vector.h"

#define LOG_TWO_PI 1.8378770664093454835606594728112

/* A row: T, z, S, for an exact row the size of the terms that make up z, and the weight. */
#define VALUE(d) (d)
#define SPIKE(d) ((d) + 1)
#define SIZE(d) (2 * (d) + 1)
#define WEIGHT(d) (2 * (d) + 2)
#define ROW(d) (2 * (d) + 3)

/* A message, the likelihood of the observations from a node on: d rows whose T is upper triangular,
 * d more whose T stands for t and whose S is zero, and the tallies. */
#define ON_PARAMETER(d) ((d) * ROW(d))
#define TALLIES(d) (2 * (d) * ROW(d))
#define MESSAGE(d) (TALLIES(d) + LARGEST_SPIKE + (d))
enum {
    SQUARES, /* the first six are sums, as in rp_outcome */
    VOLUME,
    REPEATS,
    CONTRADICTIONS,
    DOUBTS,
    STEADY,
    LARGEST_VALUE, /* of weight z^2 */
    LARGEST_PIVOT, /* the most that the observations shrink the variance of an edge's noise by */
    LARGEST_SPIKE  /* of weight S^2, for each of the d columns */
};

/* Gains, an edge under the posterior:  x' = F x + c + G t + U u  with u of variances v.
 * U is upper triangular and packed by rows. G, the load, is kept apart, since it is mostly zero. */
#define SHIFT(d) ((d) * (d))
#define VARIANCES(d) (SHIFT(d) + (d))
#define FACTOR(d, i) \
    (VARIANCES(d) + (d) + (i) * (d) - (i) * ((i) + 1) / 2) /* U[i][j] is at + j \
                                                            */
#define GAINS(d) (VARIANCES(d) + (d) + (d) * ((d) + 1) / 2)

/* A composite of edges: F, c, G, and a root of the covariance. Row j of that is a column with
 * entries up to j, followed at d by its variance. */
#define LOAD(d) (SHIFT(d) + (d))
#define COLUMNS(d) (LOAD(d) + (d) * (d))
#define COMPOSITE(d) (COLUMNS(d) + (d) * ((d) + 1))

/* The posterior of a node: mean + M u + an error of covariance P, where t is its own mean + B u.
 * The probe follows the rounding errors of P, in units of the root of the machine epsilon. */
#define SPREAD(d) (d)                      /* P */
#define SHARED(d) (SPREAD(d) + (d) * (d))  /* M */
#define EARLIER(d) (SHARED(d) + (d) * (d)) /* M of the node before */
#define PROBE(d) (EARLIER(d) + (d) * (d))
#define T_MEAN(d) (PROBE(d) + (d))
#define T_ROOT(d) (T_MEAN(d) + (d)) /* B */
#define DOUBTED(d) (T_ROOT(d) + (d) * (d))
#define STATE(d) (DOUBTED(d) + 1)

/* Node k of a tile is at `at` + k * `step`. */
typedef struct strip {
    const vd *at;
    int64_t step;
} strip;

/* A tile's share of the means and the two covariances that its group is going to write. */
typedef struct destinations {
    const double *means, *covariances, *cross;
    int64_t vectors, blocks; /* the doubles of each to fetch at a node, in whole cache lines */
} destinations;

/* The backward pass leaves the memory idle, so each of its nodes fetches some of them. */
RP_INLINE void warm_outputs(const destinations *to, int64_t k) {
    for (int64_t i = 0; i < to->vectors; i += 8) rp_prefetch(to->means, k * to->vectors + i);
    for (int64_t i = 0; i < to->blocks; i += 8) {
        rp_prefetch(to->covariances, k * to->blocks + i);
        rp_prefetch(to->cross, k * to->blocks + i);
    }
}

/* One node's step as a linear map, which steady.h records. Its d + m inputs are the values of the
 * message and of the observations. Its rows give the new message's d values, the edge's c, and what
 * is left of the m observations. */
typedef struct ledger {
    vd *map, *weights; /* the second for those remainders */
    vd *gains, volume;
    vd roundings; /* the square of what the step changes the rows by, in rounding errors */
    int64_t inputs, absorbed; /* while recording: the observations before those in hand, */
    const vd *rows;           /* and the kernel's own rows, whose places number the map's */
} ledger;

/* Consecutive nodes, each with its observations and the edge that leaves it. */
typedef struct tile {
    int64_t count, m;
    strip transition, offset, loading, root; /* without a transition the state stays as it is */
    strip matrix, values, weights;           /* independent observations */
    const vd *rows;                          /* in place of those, m whole rows; careful only */
    const vd *noise_weights, *noise_means;   /* of u, if not one and zero; careful only */
    int exact;                               /* some observation is */
    destinations outputs;
    ledger *ledger; /* may be null; for any size only, and not careful */
} tile;

/* The arithmetic for one size of node; see arithmetic.h. */
typedef struct kernels {
    void (*backward)(int64_t d, const tile *t, vd *message, int spike, vd *gains, vd *loads,
                     vd *spare);
    void (*play_back)(int64_t d, const tile *t, const ledger *record, vd *message, vd *shifts,
                      vd *spare);
    void (*compose)(int64_t d, int64_t count, const vd *gains, const vd *loads, vd *composite,
                    vd *spare);
    void (*forward)(int64_t d, int64_t count, strip gains, strip shifts, const vd *loads,
                    int shared, vd *state, vd *means, vd *covariances, vd *cross, vd *spare);
    vm (*filter)(int64_t d, const tile *t, vd *composite, vd *known, const vd *basis, int tied,
                 vd *means, vd *covariances, vd *spare);
} kernels;
#define SPARE(d) (9 * (d) * ((d) + 2) + 16) /* vectors that a kernel may use */

RP_INLINE vd *bump(vd **spare, int64_t count) { return (*spare += count) - count; }
RP_INLINE vd one_if(vm mask) { return v_select(mask, v_set(1), v_zero()); }
RP_INLINE vm is_exact(vd weight) { return v_lt(weight, v_zero()); }
/* In this order the product stays in range whatever the units. */
RP_INLINE vd weighted_square(vd weight, vd x) { return v_mul(v_mul(weight, x), x); }

static void clear(vd *to, int64_t count) { memset(to, 0, (size_t)count * sizeof(vd)); }
static void copy(vd *to, const vd *from, int64_t count) {
    memcpy(to, from, (size_t)count * sizeof(vd));
}

/* Whether no component drives a later one, as in kinematic dynamics. */
static int has_upper_transitions(int64_t d, const tile *t) {
    vm upper = v_eq(v_zero(), v_zero());
    for (int64_t k = 0; k < (t->transition.step ? t->count : 1); k++) {
        const vd *transition = t->transition.at + k * t->transition.step;
        for (int64_t i = 1; i < d; i++)
            for (int64_t j = 0; j < i; j++)
                upper = m_and(upper, v_eq(transition[i * d + j], v_zero()));
    }
    return m_all(upper);
}

/* A product of positive numbers that cannot overflow. */
typedef struct product {
    vd mantissa, exponent;
} product;

RP_INLINE product empty_product(void) { return (product){v_set(1), v_zero()}; }
RP_INLINE void multiply(product *p, vd factor) {
    const vd both = v_mul(p->mantissa, factor);
    p->exponent = v_add(p->exponent, v_exponent(both));
    p->mantissa = v_mantissa(both);
}
static vd logarithm(const product *p) {
    return v_fma(p->exponent, v_set(RP_LN2), v_log(p->mantissa));
}

#endif

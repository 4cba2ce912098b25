/* Every numerical tolerance of the discrete and the Gaussian engines, and the error that they add up to.
 *
 * Beyond rounding, a marginal or a pair marginal p of a ring of n nodes and D states is off by at
 * most the sum of these. The first two are relative to p, and the others absolute.
 *
 *     a ring taken as a chain    8 RP_AGREEMENT       two end messages, each in the Hilbert metric
 *     seams between pieces       4 RP_SEAM_BUDGET     whatever the number of seams
 *     states left out            n D 2^-24 RP_NEGLIGIBLE on dense edges, RP_NEGLIGIBLE on sparse
 *     underflow                  n D 2^-100
 *     a ring of low rank         500 sqrt(D) RP_RANK_TOLERANCE, but for a chance below 1e-15
 *
 * Log marginals use only the first, so they are right however small they are.
 *
 * A Gaussian mean is off by at most 1e-6 standard errors, and a standard error by 1e-6 of itself,
 * or the call warns.
 *
 *     rounding                   RP_ROOT_ERROR        as the engine estimates it, a fifth of that
 *     the steady state           RP_SETTLED a tile    for as long as the model remembers
 *     dependences dropped        sqrt(RP_FORGOTTEN)   for each standard error that they would carry */
#ifndef RP_TOLERANCES_H
#define RP_TOLERANCES_H

#include <float.h>

/* Discrete rings */

/* Messages count as proportional if their ratios agree within this. Rounding alone keeps them
 * about 1e-15 apart. */
#define RP_AGREEMENT 1e-13

/* The most that the disagreements at seams may add up to, in one direction, until the ring is
 * shown to have forgotten them. */
#define RP_SEAM_BUDGET 1e-12

/* States may be left out if a bound puts their share of the mass below this. */
#define RP_NEGLIGIBLE 1e-18
#define RP_NEGLIGIBLE_NATS 42.0 /* its logarithm, negated and rounded up */

/* Factors of low rank are accepted if, on Gaussian rows that had no part in finding them, the root
 * mean square of what they miss is below this share of the ring's weight. By Chernoff's bound,
 * eight rows understate that norm 250 times over with a chance of 4e-18. */
#define RP_RANK_TOLERANCE 1e-13
#define RP_RANK_CHECK_ROWS 8
/* Directions smaller than this, beside the whole, are rounding and do not count towards the rank.
 */
#define RP_RANK_NOISE 1e-15

/* Terms that were lifted to 2^RP_LIFTED_EXPONENT, or flushed to zero, cannot matter to a sum of at
 * least RP_TRUSTED_SUM. */
#define RP_LIFTED_EXPONENT (-700)
#define RP_TRUSTED_EXPONENT (-600)
#define RP_TRUSTED_SUM 0x1p-600

/* Potentials within this many nats of one another fit plain doubles with room for their products.
 */
#define RP_NARROW_NATS (200 * 0.6931471805599453)
#define RP_LEAST_NORMAL_LOG (-700.0)

/* While no positive number is below this, no product of a step can underflow. */
#define RP_SMALLEST_SAFE 0x1p-350
#define RP_SMALLEST_SAFE_LOG (-242.0)

/* A smaller weight could be outweighed by what was flushed to zero. */
#define RP_SMALLEST_WEIGHT 0x1p-500

/* Where edges do not mix, plain doubles carry a bound on what underflow has cost them. A step loses
 * at most RP_STEP_LOSS of the message's scale in each entry, and a message that one piece hands to
 * the next is right to RP_SEAM_LOSS. The loss must stay below RP_HARMLESS_LOSS of the answer. */
#define RP_STEP_LOSS 0x1p-940
#define RP_SEAM_LOSS 0x1p-600
#define RP_HARMLESS_LOSS 0x1p-100
/* Entries of at least this, beside the message's scale, turn such a loss into a rounding error. */
#define RP_FAIR_SHARE 0x1p-300

/* Gaussian rings */

#ifndef RP_EPSILON
#define RP_EPSILON DBL_EPSILON /* of the kernels' arithmetic */
#endif

/* Beside exact constraints, a sum that cancels to this share of its terms is zero. One that stays
 * within RP_DOUBTFUL of them might be, and the call warns. */
#define RP_CANCELLED 0x1p-41
#define RP_DOUBTFUL 0x1p-31
/* Elsewhere it takes this, which is no more than rounding does. */
#define RP_ROUNDED (4 * RP_EPSILON)

/* A flat direction is free if the data tell it from the others by less than this angle. */
#define RP_COLLINEAR (2048 * RP_EPSILON)

/* Exact values that differ by less than this share of their size agree. */
#define RP_CONSISTENT 1e-11

/* A covariance is singular where all but this share of a variance, times its dimension, is
 * explained by the other components, and indefinite if RP_OVEREXPLAINED more than all of it is. */
#define RP_EXPLAINED 0x1p-49
#define RP_OVEREXPLAINED 0x1p-40

/* A dependence is dropped once it accounts for less than this share of a variance, or of a
 * precision's diagonal entry. That perturbs the scaled matrix by 2^-64, far less than rounding. */
#define RP_FORGOTTEN 0x1p-128

/* A precision warns if, scaled to a unit diagonal, it has an eigenvalue below this. */
#define RP_ILL_CONDITIONED_BELOW 1e-10

/* Rows or covariances have settled if a whole tile changes them by less than this share, and the
 * powers of the posterior's transition die away: the loops of two steps in one fall to the second. */
#define RP_SETTLED (64 * RP_EPSILON)
#define RP_DIED_AWAY 0x1p-20

/* A variance keeps six digits while the terms that cancel in it exceed it by no more than this.
 * It has a margin of 2^8, since one probe estimates those terms and may fall short by chance. */
#define RP_MOST_CANCELLATION (0x1p-27 / RP_EPSILON)

/* From these estimates of the error on, in standard errors, means are refined, and anything is
 * solved again in twice the precision or, failing that, warned of. */
#define RP_MEAN_ERROR 2e-8
#define RP_ROOT_ERROR 2e-7
/* The mean of the squared residuals, about one if the model fits, from which they enter those. */
#define RP_WILD 1e4

/* A row is rescaled if its weight strays this far from one, and then loses the coefficients of x
 * that are below RP_FAINT. A pivot of less weight than RP_LEAST_WEIGHT is none. */
#define RP_WEIGHT_RANGE 0x1p800
#define RP_FAINT 0x1p-370
#define RP_LEAST_WEIGHT 0x1p-966

/* A ring is not cut if a piece's transition has grown by the root of this: it hides its small
 * modes. */
#define RP_MOST_GROWTH 1e6

#endif

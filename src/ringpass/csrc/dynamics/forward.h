/* The forward pass over a tile. Included after arithmetic.h, once for each variant. */
#include "../common/tolerances.h"
#include "records.h"

#ifndef RP_DYNAMICS_FORWARD_H
#define RP_DYNAMICS_FORWARD_H
/* Stand-ins for the signs and sizes of rounding errors. */
static const double jitter[16] = {0.83,  -1.21, -0.47, 1.09,  0.61, -0.92, 1.37,  -0.58,
                                  -1.13, 0.71,  0.97,  -1.31, 0.53, -0.77, -0.67, 1.03};
#endif

/* Write a node's covariance and its covariance with the next, and move P, M and the probe on.
 * `excess` turns positive where rounding has taken a variance's digits. */
RP_INLINE void NAME(spread)(int64_t d, int64_t k, const vd *edge, const vd *load, int shared,
                            vd *RP_RESTRICT state, vd *RP_RESTRICT covariance,
                            vd *RP_RESTRICT cross, vd *excess, vd *spare) {
    vd *p = state + SPREAD(D), *m = state + SHARED(D), *earlier = state + EARLIER(D);
    (void)d, (void)k, (void)spare;
    LOCAL(moved, D * D);
    LOCAL(held, D);
    LOCAL(old_probe, D);
    if (D > 1)
        EACH(i, 0, D) p[i * D + i] = v_max(v_zero(), p[i * D + i]);
    EACH(i, 0, D) NAME(combine)(moved + i * D, NULL, 0, edge + i * D, D, p, D, 1, D);
    if (shared) {
        EACH(i, 0, D)
            EACH(j, 0, D) earlier[i * D + j] = m[i * D + j];
        EACH(i, 0, D) {
            NAME(combine)(covariance + i * D, p + i * D, 0, earlier + i * D, D, earlier, 1, D,
                          i + 1);
            EACH(j, 0, i) covariance[j * D + i] = covariance[i * D + j];
            NAME(combine)(m + i * D, NULL, 0, edge + i * D, D, earlier, D, 1, D);
            if (load)
                NAME(combine)(m + i * D, m + i * D, 0, load + i * D, D, state + T_ROOT(D), D, 1, D);
        }
        EACH(i, 0, D) {
            EACH(j, 0, D) held[j] = moved[j * D + i];
            NAME(combine)(cross + i * D, held, 0, earlier + i * D, D, m, 1, D, D);
        }
    } else {
        EACH(i, 0, D)
            EACH(j, 0, D) {
                covariance[i * D + j] = p[i * D + j];
                cross[i * D + j] = moved[j * D + i];
            }
    }
    if (D > 1) { /* a single variance has nothing to cancel against */
        vd *probe = state + PROBE(D);
        EACH(i, 0, D) {
            const vd error = v_mul(probe[i], probe[i]);
            *excess =
                v_max(*excess, v_fnma(covariance[i * D + i], v_set(RP_MOST_CANCELLATION), error));
            held[i] = v_rough_sqrt(p[i * D + i]), old_probe[i] = probe[i];
        }
        EACH(i, 0, D) { /* a product is rounded by the size of its terms, in any direction */
            vd terms = v_mul(v_abs(edge[i * D]), held[0]);
            EACH(j, 1, D) terms = v_fma(v_abs(edge[i * D + j]), held[j], terms);
            probe[i] = v_mul(terms, v_set(jitter[(k + 5 * i) & 15]));
        }
        NAME(combine)(probe, probe, 0, old_probe, D, edge, 1, D, D);
    }
    EACH(i, 0, D) {
        EACH(j, i, D) held[j] = v_mul(edge[FACTOR(D, i) + j], edge[VARIANCES(D) + j]);
        EACH(j, 0, i + 1)
            p[i * D + j] = NAME(dot)(v_mul(held[i], edge[FACTOR(D, j) + i]), 0, held + i + 1,
                                     edge + FACTOR(D, j) + i + 1, 1, D - i - 1);
        NAME(combine)(p + i * D, p + i * D, 0, moved + i * D, D, edge, 1, D, i + 1);
        EACH(j, 0, i) p[j * D + i] = p[i * D + j];
    }
}

/* Entry by entry, so that a small state can live in registers. */
RP_INLINE void NAME(copy_state)(int64_t d, vd *to, const vd *from) {
#if FIXED && FIXED <= 2
    EACH(i, 0, T_MEAN(D)) to[i] = from[i];
    EACH(i, T_MEAN(D), STATE(D)) to[i] = from[i];
    (void)d;
#else
    (void)d, copy(to, from, STATE(D));
#endif
}

RP_INLINE void NAME(follow)(int64_t d, int64_t count, strip gains, strip shifts, const vd *loads,
                            int shared, int spreads, vd *given, vd *RP_RESTRICT means,
                            vd *RP_RESTRICT covariances, vd *RP_RESTRICT cross, vd *spare) {
    vd excess = v_zero();
    LOCAL(state, STATE(D));
    LOCAL(mean, D);
    NAME(copy_state)(d, state, given);
    for (int64_t k = 0; k < count; k++) {
        const vd *edge = gains.at + k * gains.step, *load = loads ? loads + k * D * D : NULL;
        EACH(i, 0, D) means[k * D + i] = mean[i] = state[i];
        NAME(combine)(state, shifts.at + k * shifts.step, 0, mean, D, edge, 1, D, D);
        if (loads) NAME(combine)(state, state, 0, state + T_MEAN(D), D, load, 1, D, D);
        if (spreads)
            NAME(spread)(d, k, edge, load, shared, state, covariances + k * D * D,
                         cross + k * D * D, &excess, spare);
    }
    NAME(copy_state)(d, given, state);
    given[DOUBTED(D)] = v_select(v_lt(v_set(DBL_MIN), excess), v_set(1), given[DOUBTED(D)]);
}

/* Take a state from a tile's first node to its end. Without `shared`, M is zero and `loads` null.
 * `shifts` replace the c of `gains`. `covariances` and `cross` may both be null. */
static void NAME(forward)(int64_t d, int64_t count, strip gains, strip shifts, const vd *loads,
                          int shared, vd *state, vd *means, vd *covariances, vd *cross, vd *spare) {
    /* Two dimensions fit the registers, once the other cases are out of the loop. */
    if (FIXED == 2 && covariances && !loads && shared)
        NAME(follow)(d, count, gains, shifts, NULL, 1, 1, state, means, covariances, cross, spare);
    else if (FIXED == 2 && covariances && !loads)
        NAME(follow)(d, count, gains, shifts, NULL, 0, 1, state, means, covariances, cross, spare);
    else
        NAME(follow)(d, count, gains, shifts, loads, shared, covariances != NULL, state, means,
                     covariances, cross, spare);
}

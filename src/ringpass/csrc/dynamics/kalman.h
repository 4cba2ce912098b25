/* The filter's steps once t is determined, for observations that are not exact.
 * Included after backward.h, once for each variant that is not careful.
 *
 * A node is a composite edge from u, where t = `basis` applied to u and u began with unit
 * variances. Its own covariance stays factored (Bierman), and `known` has the rows on u, the
 * tallies and, in place of the rows on t, the size of the terms in the last prediction. */
#include "../common/tolerances.h"
#include "records.h"

/* Condition a node on one observation. `row` gets what that leaves to be said of u. */
RP_INLINE void NAME(update)(int64_t d, vd *RP_RESTRICT node, const vd *sensed, vd value, vd weight,
                            int tied, vd *RP_RESTRICT row, vd *RP_RESTRICT gain, vd *shrinkage) {
    vd total = v_set(1), inverse = total;
    (void)d;
    EACH(j, 0, D) {
        vd *column = node + COLUMNS(D) + j * (D + 1);
        const vd seen = NAME(dot)(v_mul(sensed[0], column[0]), 0, sensed + 1, column + 1, 1, j);
        const vd share = v_mul(column[D], seen), weighted = v_mul(weight, seen);
        const vd step = v_mul(weighted, inverse), before = total;
        total = v_fma(weighted, share, total), inverse = v_reciprocal(total);
        column[D] = v_mul(column[D], v_mul(before, inverse));
        EACH(i, 0, j) {
            const vd entry = column[i];
            column[i] = v_fnma(step, gain[i], entry);
            gain[i] = v_fma(share, entry, gain[i]);
        }
        gain[j] = v_mul(share, column[j]);
    }
    *shrinkage = total;
    row[WEIGHT(D)] = v_mul(weight, inverse);
    row[VALUE(D)] = NAME(dot)(value, 1, sensed, node + SHIFT(D), 1, D);
    if (tied) NAME(combine)(row, NULL, 0, sensed, D, node, D, 1, D);
    EACH(i, 0, D) {
        const vd own = v_mul(gain[i], row[WEIGHT(D)]);
        node[SHIFT(D) + i] = v_fma(own, row[VALUE(D)], node[SHIFT(D) + i]);
        if (tied)
            EACH(j, 0, D) node[i * D + j] = v_fnma(own, row[j], node[i * D + j]);
    }
}

/* Add to a node's moments what is due to u, and to `sizes` the terms that this is a sum of.
 * `before` is the node's F before its update. */
RP_INLINE void NAME(add_shared)(int64_t d, const vd *node, const vd *before, const vd *rows,
                                vd *mean, vd *covariance, vd *sizes, vd *spare) {
    (void)d, (void)spare;
    LOCAL(inverse, D * D);
    LOCAL(shared, D * D);
    LOCAL(variances, D);
    LOCAL(centre, D);
    LOCAL(held, D);
    EACH(j, 0, D) variances[j] = v_reciprocal(rows[j * ROW(D) + WEIGHT(D)]);
    EACH(back, 0, D) { /* the rows lead with one, since they began so */
        const int64_t i = D - 1 - back;
        const vd *row = rows + i * ROW(D);
        centre[i] = NAME(dot)(row[VALUE(D)], 1, row + i + 1, centre + i + 1, 1, back);
        vd reach = v_add(v_abs(centre[i]), v_rough_sqrt(variances[i]));
        inverse[i * D + i] = v_set(1);
        EACH(j, i + 1, D) {
            inverse[i * D + j] =
                NAME(dot)(v_zero(), 1, row + i + 1, inverse + (i + 1) * D + j, D, j - i);
            reach = v_fma(v_abs(inverse[i * D + j]), v_rough_sqrt(variances[j]), reach);
        }
        EACH(k, 0, D) sizes[k] = v_fma(v_abs(before[k * D + i]), reach, sizes[k]);
    }
    NAME(combine)(mean, mean, 0, centre, D, node, 1, D, D);
    EACH(i, 0, D) {
        EACH(j, 0, D) {
            shared[i * D + j] = NAME(dot)(node[i * D + j], 0, node + i * D, inverse + j, D, j);
            held[j] = v_mul(shared[i * D + j], variances[j]);
        }
        NAME(combine)(covariance + i * D, covariance + i * D, 0, held, D, shared, 1, D, i + 1);
    }
}

/* Take a node over edge k. */
RP_INLINE void NAME(predict)(int64_t d, const tile *t, int64_t k, vd *RP_RESTRICT node,
                             const vd *basis, int tied, vd *spare) {
    const vd *transition = t->transition.at + k * t->transition.step;
    const vd *loading = t->loading.at ? t->loading.at + k * t->loading.step : NULL;
    (void)d, (void)spare;
    LOCAL(moved, D * (D + 1));
    LOCAL(held, D);
    EACH(i, 0, D) held[i] = node[SHIFT(D) + i];
    NAME(combine)(node + SHIFT(D), NULL, 0, held, D, transition, 1, D, D);
    if (t->offset.at)
        EACH(i, 0, D)
            node[SHIFT(D) + i] = v_add(node[SHIFT(D) + i], t->offset.at[k * t->offset.step + i]);
    if (tied) {
        EACH(i, 0, D)
            EACH(j, 0, D) moved[i * D + j] = node[i * D + j];
        EACH(i, 0, D) {
            NAME(combine)(node + i * D, NULL, 0, transition + i * D, D, moved, D, 1, D);
            if (!loading) continue;
            node[SHIFT(D) + i] =
                NAME(dot)(node[SHIFT(D) + i], 0, loading + i * D, basis + SHIFT(D), 1, D);
            EACH(j, 0, D)
                node[i * D + j] =
                    NAME(dot)(node[i * D + j], 0, loading + i * D, basis + j, D, j + 1);
        }
    }
    EACH(j, 0, D) {
        vd *column = node + COLUMNS(D) + j * (D + 1);
        NAME(combine)(moved + j * (D + 1), NULL, 0, column, j + 1, transition, 1, D, D);
        moved[j * (D + 1) + D] = column[D];
        NAME(column_of)(d, t->root.at + k * t->root.step, j, column);
    }
    EACH(back, 0, D)
        EACH(j, 0, D) {
            const int64_t i = D - 1 - back;
            vd *p = node + COLUMNS(D) + i * (D + 1), *q = moved + j * (D + 1);
            const rotation r = NAME(aim)(ANY_PIVOT, p + i, p + D, q + i, q + D);
            NAME(turn)(r, ANY_PIVOT, p, q, 0, i, NULL);
        }
}

/* Filter a tile. Without `tied` the node's F counts as zero. Gives the lanes that lost digits. */
static vm NAME(filter)(int64_t d, const tile *given, vd *composite, vd *known, const vd *basis,
                       int tied, vd *means, vd *covariances, vd *spare) {
    const tile own = *given, *t = &own;
    vd *tallies = known + TALLIES(D), *carried = known + ON_PARAMETER(D);
    product determinant = empty_product();
    vm doubted = in_all_lanes(0);
    LOCAL(node, COMPOSITE(D));
    LOCAL(before, D * D);
    LOCAL(row, ROW(D));
    LOCAL(held, D);
    LOCAL(sizes, D);
    copy(node, composite, COMPOSITE(D));
    for (int64_t k = 0; k < t->count; k++) {
        vd *mean = means + k * D, *covariance = covariances + k * D * D;
        EACH(i, 0, D) sizes[i] = v_add(carried[i], v_abs(node[SHIFT(D) + i]));
        if (tied)
            EACH(i, 0, D * D) before[i] = node[i];
        for (int64_t i = 0; i < t->m; i++) {
            vd shrinkage;
            NAME(update)(d, node, t->matrix.at + k * t->matrix.step + i * D,
                         t->values.at[k * t->values.step + i],
                         t->weights.at[k * t->weights.step + i], tied, row, held, &shrinkage);
            multiply(&determinant, shrinkage);
            if (D > 1) tallies[LARGEST_PIVOT] = v_max(tallies[LARGEST_PIVOT], shrinkage);
            if (tied)
                EACH(j, 0, D) {
                    vd *p = known + j * ROW(D);
                    const rotation r =
                        NAME(aim)(UNIT_PIVOT, p + j, p + WEIGHT(D), row + j, row + WEIGHT(D));
                    NAME(turn_rows)(d, r, UNIT_PIVOT, p, row, j + 1, 0, tallies);
                }
            NAME(spend)(d, row, tallies);
        }
        EACH(i, 0, D) {
            const vd *columns = node + COLUMNS(D);
            mean[i] = node[SHIFT(D) + i];
            EACH(j, i, D) held[j] = v_mul(columns[j * (D + 1) + i], columns[j * (D + 1) + D]);
            NAME(combine)(covariance + i * D, NULL, 0, held + i, D - i, columns + i * (D + 1),
                          D + 1, 1, i + 1);
        }
        if (tied) NAME(add_shared)(d, node, before, known, mean, covariance, sizes, spare);
        EACH(i, 0, D) {
            EACH(j, 0, i) covariance[j * D + i] = covariance[i * D + j];
            doubted = m_or(doubted, is_harmed(mean[i], covariance[i * D + i], sizes[i],
                                              t->loading.at != NULL, v_zero()));
        }
        if (t->loading.at) { /* short steps make a transition large, and its loading cancels that */
            const vd *transition = t->transition.at + k * t->transition.step;
            EACH(j, 0, D) held[j] = v_sub(sizes[j], carried[j]);
            EACH(i, 0, D) {
                carried[i] = v_zero();
                EACH(j, 0, D) carried[i] = v_fma(v_abs(transition[i * D + j]), held[j], carried[i]);
            }
        }
        NAME(predict)(d, t, k, node, basis, tied, spare);
    }
    copy(composite, node, COMPOSITE(D));
    tallies[VOLUME] = v_add(tallies[VOLUME], logarithm(&determinant));
    return doubted;
}

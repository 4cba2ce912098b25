/* The backward pass over a tile. Included after arithmetic.h, once for each variant. */
#include "../common/tolerances.h"
#include "plane.h"
#include "records.h"

/* Rotate two rows from column `from` of T on. */
HELPER void NAME(turn_rows)(int64_t d, rotation r, int pivot, vd *p, vd *q, int64_t from, int spike,
                            vd *tallies) {
    (void)d;
    NAME(turn)(r, pivot, p, q, from, D, tallies + DOUBTS);
    NAME(turn_one)(&r, pivot, p + VALUE(D), q + VALUE(D));
    if (spike) NAME(turn)(r, pivot, p, q, SPIKE(D), SPIKE(D) + D, tallies + DOUBTS);
#if CAREFUL
    const vd p_size = v_fma(v_abs(r.keep), p[SIZE(D)], v_mul(v_abs(r.take), q[SIZE(D)]));
    const vd q_size = v_fma(v_abs(r.other), p[SIZE(D)], v_mul(v_abs(r.own), q[SIZE(D)]));
    p[SIZE(D)] = v_select(r.p_exact, p_size, v_zero());
    q[SIZE(D)] = v_select(r.q_exact, q_size, v_zero());
#endif
}

/* Clear column j of row q against row p. */
RP_INLINE void NAME(eliminate)(int64_t d, vd *p, vd *q, int64_t j, int spike, vd *tallies,
                               ledger *record) {
    const rotation r = NAME(aim)(ANY_PIVOT, p + j, p + WEIGHT(D), q + j, q + WEIGHT(D));
    if (record) note(record, D, r, p, q);
    NAME(turn_rows)(d, r, ANY_PIVOT, p, q, j + 1, spike, tallies);
}

/* Tally a row that says nothing more about any unknown. */
HELPER void NAME(spend)(int64_t d, const vd *row, vd *tallies) {
    const vd weight = row[WEIGHT(D)], value = row[VALUE(D)];
    (void)d;
#if CAREFUL
    const vm exact = is_exact(weight);
    const vm apart = v_lt(v_mul(row[SIZE(D)], v_set(RP_CONSISTENT)), v_abs(value));
    tallies[REPEATS] = v_add(tallies[REPEATS], one_if(exact));
    tallies[VOLUME] = v_fnma(one_if(exact), v_set(LOG_TWO_PI), tallies[VOLUME]);
    tallies[CONTRADICTIONS] = v_add(tallies[CONTRADICTIONS], one_if(m_and(exact, apart)));
#endif
    const vd counted = CAREFUL ? v_max(weight, v_zero()) : weight;
    tallies[SQUARES] = v_fma(v_mul(counted, value), value, tallies[SQUARES]);
}

/* Whether a rotation can be left out. Large models tend to be full of zeros. */
RP_INLINE int NAME(is_needless)(int64_t d, vd lead) {
    (void)d;
    return !CAREFUL && !FIXED && m_all(v_eq(lead, v_zero()));
}

/* Rotate `count` rows into the triangle on x, which is a full matrix before if `filled`, and what
 * is left of them into the triangle on t. Going by columns lets the divisions overlap. */
RP_INLINE void NAME(absorb)(int64_t d, vd *rows, int filled, vd *on_parameter, vd *fresh,
                            int64_t count, int spike, vd *tallies, ledger *record) {
    EACH(j, 0, D) {
        vd *p = rows + j * ROW(D);
        if (filled)
            EACH(i, j + 1, D)
                if (!NAME(is_needless)(d, rows[i * ROW(D) + j]))
                    NAME(eliminate)(d, p, rows + i * ROW(D), j, spike, tallies, record);
        for (int64_t i = 0; i < count; i++) /* the first always is, to keep p's scale in range */
            if (!i || !NAME(is_needless)(d, fresh[i * ROW(D) + j]))
                NAME(eliminate)(d, p, fresh + i * ROW(D), j, spike, tallies, record);
    }
    if (spike) {
        for (int64_t i = 0; i < count; i++)
            EACH(j, 0, D) fresh[i * ROW(D) + j] = v_sub(v_zero(), fresh[i * ROW(D) + SPIKE(D) + j]);
        EACH(j, 0, D)
            for (int64_t i = 0; i < count; i++)
                NAME(eliminate)(d, on_parameter + j * ROW(D), fresh + i * ROW(D), j, 0, tallies,
                                NULL);
    }
    for (int64_t i = 0; i < count; i++) {
        NAME(spend)(d, fresh + i * ROW(D), tallies);
        if (record) record->weights[record->absorbed + i] = fresh[i * ROW(D) + WEIGHT(D)];
    }
}

/* Put edge k into a row on the node that it leads to. `on_noise` gets the coefficients of u. */
RP_INLINE void NAME(substitute)(int64_t d, const tile *t, int64_t k, int64_t i, vd *row, vd *held,
                                vd *on_noise, int spike, vd *tallies) {
    const vd *root = t->root.at + k * t->root.step + i * D;
    const vm exact = is_exact(row[WEIGHT(D)]);
    (void)d;
    EACH(j, i, D) held[j] = row[j];
    EACH(j, i, D) NAME(mix)(exact, on_noise + j, NULL, 0, held + i, j + 1 - i, root + j, D, 1, 1);
    NAME(mix)(exact, row, NULL, 0, held + i, D - i,
              t->transition.at + k * t->transition.step + i * D, D, 1, D);
    if (t->offset.at) {
        const vd *offset = t->offset.at + k * t->offset.step;
        row[VALUE(D)] = NAME(dot)(row[VALUE(D)], 1, held + i, offset + i, 1, D - i);
        if (CAREFUL) {
            vd size = v_zero();
            EACH(j, i, D) size = v_add(size, v_abs(v_mul(held[j], offset[j])));
            row[SIZE(D)] = v_add(row[SIZE(D)], size);
            tallies[LARGEST_VALUE] =
                v_max(tallies[LARGEST_VALUE], weighted_square(row[WEIGHT(D)], size));
        }
    }
    if (spike && t->loading.at)
        NAME(mix)(exact, row + SPIKE(D), row + SPIKE(D), 1, held + i, D - i,
                  t->loading.at + k * t->loading.step + i * D, D, 1, D);
}

/* Solve the rows on u, which are `upper` u + `pivots`, and put the result into edge k. */
RP_INLINE void NAME(keep_gains)(int64_t d, const tile *t, int64_t k, const vd *upper,
                                const vd *pivots, vd *RP_RESTRICT gains, vd *RP_RESTRICT load) {
    const vd *root = t->root.at + k * t->root.step;
    vm exact = in_all_lanes(0);
    (void)d;
    if (CAREFUL)
        EACH(i, 0, D) exact = m_or(exact, is_exact(pivots[i * ROW(D) + WEIGHT(D)]));
    EACH(i, 0, D) {
        const vd *below = pivots + i * ROW(D), weight = below[WEIGHT(D)];
        vd *factor = gains + FACTOR(D, i), variance = NAME(invert)(weight);
        gains[VARIANCES(D) + i] = CAREFUL ? v_max(variance, v_zero()) : variance;
        EACH(j, i, D)
            NAME(mix)(exact, factor + j, root + i * D + j, 1, factor + i, j - i, upper + i * D + j,
                      D, 1, 1);
        NAME(mix)(exact, gains + i * D, t->transition.at + k * t->transition.step + i * D, 1,
                  factor + i, D - i, below, ROW(D), 1, D);
        const vd offset = t->offset.at ? t->offset.at[k * t->offset.step + i] : v_zero();
        gains[SHIFT(D) + i] = NAME(dot)(offset, 0, factor + i, below + VALUE(D), ROW(D), D - i);
        if (!load) continue;
        NAME(mix)(exact, load + i * D, NULL, 0, factor + i, D - i, below + SPIKE(D), ROW(D), 1, D);
        if (t->loading.at)
            EACH(j, i * D, i * D + D) {
                const vd given = t->loading.at[k * t->loading.step + j],
                         sum = v_add(load[j], given);
                load[j] = CAREFUL ? unless_cancelled(exact, sum, v_abs(given)) : sum;
            }
    }
}

RP_INLINE void NAME(read_observation)(int64_t d, const tile *t, int64_t k, int64_t i, vd *row,
                                      int spike) {
    (void)d;
    if (CAREFUL && t->rows) {
        copy(row, t->rows + i * ROW(D), ROW(D));
        return;
    }
    EACH(j, 0, D) row[j] = t->matrix.at[k * t->matrix.step + i * D + j];
    if (spike)
        EACH(j, 0, D) row[SPIKE(D) + j] = v_zero();
    row[VALUE(D)] = t->values.at[k * t->values.step + i];
    row[WEIGHT(D)] = t->weights.at[k * t->weights.step + i];
    if (CAREFUL) row[SIZE(D)] = v_abs(row[VALUE(D)]);
}

/* Note the sizes that rounding errors are proportional to. Tells whether a weight is straying. */
RP_INLINE int NAME(measure)(int64_t d, const vd *rows, int spike, vd *tallies) {
    vm strays = in_all_lanes(0);
    (void)d;
    EACH(i, 0, D) {
        const vd *row = rows + i * ROW(D), weight = row[WEIGHT(D)];
        strays = m_or(strays, is_straying(CAREFUL ? v_abs(weight) : weight));
        tallies[LARGEST_VALUE] =
            v_max(tallies[LARGEST_VALUE], weighted_square(weight, row[VALUE(D)]));
        if (spike)
            EACH(j, 0, D)
                tallies[LARGEST_SPIKE + j] =
                    v_max(tallies[LARGEST_SPIKE + j], weighted_square(weight, row[SPIKE(D) + j]));
    }
    return m_any(strays);
}

/* Clear u[j] from row q against its pivot row. */
RP_INLINE void NAME(eliminate_noise)(int64_t d, int pivot, int64_t j, vd *upper, vd *p,
                                     vd *on_noise, vd *q, int spike, vd *tallies, vd *terms,
                                     ledger *record) {
    vd lead = v_set(1);
    const rotation r = NAME(aim)(pivot, &lead, p + WEIGHT(D), on_noise + j, q + WEIGHT(D));
    if (record) note(record, D, r, p, q);
    if (CAREFUL && terms)
        EACH(k, 0, D) terms[k] = v_mul(terms[k], r.own);
    NAME(turn)(r, pivot, upper, on_noise, j + 1, D, tallies + DOUBTS);
    NAME(turn_rows)(d, r, pivot, p, q, 0, spike, tallies);
}

/* Integrate over the noise of an edge, which leaves rows on it in `upper` and `pivots`.
 * Precise rows can cancel here and stay weighty, so a spike that `measure` has not seen at that
 * weight is kept in `terms` and measured at its size before. */
RP_INLINE void NAME(integrate)(int64_t d, const tile *t, vd *rows, vd *on_noise, vd *upper,
                               vd *pivots, int spike, vd *tallies, product *determinant, vd *terms,
                               ledger *record) {
    if (terms)
        EACH(i, 0, D)
            EACH(j, 0, D) terms[i * D + j] = rows[i * ROW(D) + SPIKE(D) + j];
    EACH(j, 0, D) {
        vd *p = pivots + j * ROW(D);
        if (CAREFUL) clear(p, ROW(D)), clear(upper + j * D, D);
        if (CAREFUL && t->noise_means) p[VALUE(D)] = t->noise_means[j];
        p[WEIGHT(D)] = CAREFUL && t->noise_weights ? t->noise_weights[j] : v_set(1);
        NAME(eliminate_noise)(d, CAREFUL ? ANY_PIVOT : FRESH_PIVOT, j, upper + j * D, p,
                              on_noise + j * D, rows + j * ROW(D), spike, tallies,
                              terms ? terms + j * D : NULL, record);
        EACH(back, 0, j) { /* from the last row up, which leaves a triangle as one */
            const int64_t i = CAREFUL ? back : j - 1 - back;
            if (!NAME(is_needless)(d, on_noise[i * D + j]))
                NAME(eliminate_noise)(d, CAREFUL ? ANY_PIVOT : UNIT_PIVOT, j, upper + j * D, p,
                                      on_noise + i * D, rows + i * ROW(D), spike, tallies,
                                      terms ? terms + i * D : NULL, record);
        }
        multiply(determinant, CAREFUL ? v_max(v_abs(p[WEIGHT(D)]), v_set(DBL_MIN)) : p[WEIGHT(D)]);
        vd shrinkage = p[WEIGHT(D)];
        if (CAREFUL && t->noise_weights) { /* a vague prior cancels only where it is correlated */
            const vd *others = t->root.at + j * D + j + 1;
            shrinkage = v_select(is_void(others, D - j - 1), v_zero(), shrinkage);
        }
        if (D > 1) tallies[LARGEST_PIVOT] = v_max(tallies[LARGEST_PIVOT], shrinkage);
    }
    if (terms)
        EACH(i, 0, D)
            EACH(j, 0, D)
                tallies[LARGEST_SPIKE + j] =
                    v_max(tallies[LARGEST_SPIKE + j],
                          weighted_square(rows[i * ROW(D) + WEIGHT(D)], terms[i * D + j]));
}

RP_INLINE void NAME(copy_rows)(int64_t d, vd *to, const vd *from, int spike) {
    (void)d;
    EACH(i, 0, D)
        EACH(j, 0, ROW(D)) {
            const int zero = j < i || (j >= SPIKE(D) && (j < SIZE(D) ? !spike : j == SIZE(D)));
            to[i * ROW(D) + j] = FIXED && zero ? v_zero() : from[i * ROW(D) + j];
        }
}

/* A `plain` tile has edges and one observation a node. */
RP_INLINE void NAME(steps)(int64_t d, const tile *given, int plain, vd *message, int spike,
                           vd *RP_RESTRICT gains, vd *RP_RESTRICT loads, vd *spare) {
    const tile own = *given, *t = &own;
    const int64_t m = plain ? 1 : t->m;
    const int moves = plain || t->transition.at;
    const int fills = moves && (CAREFUL || !FIXED || !has_upper_transitions(D, given));
    ledger *const record = FIXED || CAREFUL ? NULL : t->ledger;
    product determinant = empty_product();
    (void)spare;
    LOCAL(rows, D * ROW(D));
    LOCAL(pivots, D * ROW(D));
    LOCAL(fresh, D * ROW(D));
    LOCAL(upper, D * D);
    LOCAL(on_noise, D * D);
    LOCAL(terms, D * D);
    LOCAL(held, D);
    LOCAL(tallies, LARGEST_SPIKE + D);
    NAME(copy_rows)(d, rows, message, spike);
    EACH(i, 0, D)
        EACH(j, 0, ROW(D)) pivots[i * ROW(D) + j] = fresh[i * ROW(D) + j] = v_zero();
    EACH(i, 0, LARGEST_SPIKE + D) tallies[i] = message[TALLIES(D) + i];
    if (record) record->rows = rows;
    for (int64_t k = t->count - 1; k >= 0; k--) {
        warm_outputs(&t->outputs, k);
        if (moves) {
            EACH(i, 0, D)
                NAME(substitute)(d, t, k, i, rows + i * ROW(D), held, on_noise + i * D, spike,
                                 tallies);
            NAME(integrate)(d, t, rows, on_noise, upper, pivots, spike, tallies, &determinant,
                            spike && D > 1 && (CAREFUL || t->loading.at) ? terms : NULL, record);
            if (gains)
                NAME(keep_gains)(d, t, k, upper, pivots, gains + k * GAINS(D),
                                 spike ? loads + k * D * D : NULL);
        }
        int64_t done = 0;
        do {
            const int64_t count = FIXED == 1 ? m > 0 : RP_MIN(m - done, D);
            for (int64_t i = 0; i < count; i++)
                NAME(read_observation)(d, t, k, done + i, fresh + i * ROW(D), spike);
            if (record) record->absorbed = done;
            NAME(absorb)(d, rows, fills && !done, message + ON_PARAMETER(D), fresh, count, spike,
                         tallies, record);
            done += D;
        } while (done < m);
        if (NAME(measure)(d, rows, spike,
                          tallies)) { /* by way of memory, which frees the rows of it */
            NAME(copy_rows)(d, message, rows, spike), rescale(D, message);
            NAME(copy_rows)(d, rows, message, spike);
        }
    }
    tallies[VOLUME] = v_add(tallies[VOLUME], logarithm(&determinant));
    NAME(copy_rows)(d, message, rows, spike);
    EACH(i, 0, LARGEST_SPIKE + D) message[TALLIES(D) + i] = tallies[i];
}

/* Take a message from the end of a tile to its first node. Without `spike`, S is zero and stays so.
 * `gains` may be null; `loads` is written along with them if there is a spike. */
static void NAME(backward)(int64_t d, const tile *t, vd *message, int spike, vd *gains, vd *loads,
                           vd *spare) {
    /* Small nodes would spend as long on the other cases' tests as on their arithmetic. */
    const int plain = !spike && t->m == 1 && t->transition.at;
    if (FIXED == 2 && plain && plane_backward(t, message, gains)) return;
    if ((FIXED == 1 || FIXED == 3) && plain) NAME(steps)(d, t, 1, message, 0, gains, NULL, spare);
    else NAME(steps)(d, t, 0, message, spike, gains, loads, spare);
}

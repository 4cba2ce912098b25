/* The messages from many states, as combinations of fewer and fewer rows.
 *
 * Their product with the edges loses rank long before it has rank one. Elimination with complete
 * pivoting finds the rows that still matter. A remainder that is below some share of each message,
 * entry by entry, stays below that share across any non-negative edge, so dropping it is safe.
 *
 * Row 0 is the positive message of the first state. The others have signs, and are compared in
 * units of it. */
#ifndef RP_DISCRETE_STRATEGIES_BASIS_H
#define RP_DISCRETE_STRATEGIES_BASIS_H

#include "../rows/plain.h"

/* Elimination rounds relative to a message's largest ratio to row 0, but what counts is its least.
 */
#define WIDEST_RATIOS 32.0

typedef struct basis {
    int64_t D, P, states, rank;
    double *weights; /* `rank` rows of padded(states): how much of row k each message holds */
    double *floors;  /* message i is floors[i] times its combination, which is at least row 0 */
    double *sizes, *multipliers, *reciprocals; /* scratch */
    double allowance;                          /* what may still be dropped */
} basis;

RP_INLINE int64_t basis_size(int64_t D, int64_t states) {
    return (states + 3) * padded(states) + padded(D);
}

static basis basis_on(double *memory, int64_t D, int64_t states) {
    const int64_t S = padded(states);
    return (basis){D,
                   padded(D),
                   states,
                   0,
                   memory + 3 * S + padded(D),
                   memory,
                   memory + S,
                   memory + 2 * S,
                   memory + 3 * S,
                   RP_AGREEMENT / 2};
}

RP_INLINE double largest_size(const double *row, int64_t P) {
    vd top = v_zero();
    for (int64_t j = 0; j < P; j += RP_W) top = v_max(top, v_abs(v_load(row + j)));
    return v_largest(top);
}

RP_INLINE void swap_rows(double *a, double *b, int64_t P) {
    for (int64_t j = 0; j < P; j += RP_W) {
        const vd x = v_load(a + j);
        v_store(a + j, v_load(b + j));
        v_store(b + j, x);
    }
}

/* Make each of the positive `rows` its own basis row, if they are near enough to proportional. */
static int begin_basis(basis *b, const double *rows) {
    const int64_t P = b->P, S = padded(b->states);
    for (int64_t i = b->states - 1; i >= 0; i--) {
        vd least = v_set(INFINITY), most = v_zero();
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd ratio = v_mul(v_load(rows + i * P + j), v_load(b->reciprocals + j));
            least = v_select(v_lt(v_zero(), ratio), v_min(least, ratio), least);
            most = v_max(most, ratio);
        }
        b->floors[i] = i ? v_smallest(least) : 1;
        if (!(v_largest(most) <= WIDEST_RATIOS * b->floors[i])) return 0;
    }
    memset(b->weights, 0, (size_t)(b->states * S) * sizeof(double));
    for (int64_t i = 0; i < b->states; i++) b->weights[i * S + i] = 1 / b->floors[i];
    b->rank = b->states;
    return 1;
}

/* Clear a column below row `pivot`, whose weights take over what the others lose. Returns the
 * largest of those other rows, whose sizes are left in b->sizes. */
static int64_t eliminate(basis *b, double *rows, int64_t pivot, int64_t column) {
    const int64_t P = b->P, S = padded(b->states);
    const double *subtracted = rows + pivot * P, reciprocal = 1 / subtracted[column];
    int64_t largest = pivot + 1;
    for (int64_t k = pivot + 1; k < b->rank; k++) {
        double *row = rows + k * P;
        const vd multiplier = v_set(b->multipliers[k] = row[column] * reciprocal);
        vd top = v_zero();
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd left = v_fnma(multiplier, v_load(subtracted + j), v_load(row + j));
            v_store(row + j, left);
            top = v_max(top, v_abs(left));
        }
        b->sizes[k] = v_largest(top);
        if (b->sizes[k] > b->sizes[largest]) largest = k;
    }
    b->multipliers[pivot] = 1;
    double *weights = b->weights + pivot * S;
    const product p = {weights, b->multipliers + pivot, weights, S, S, 1, S, b->rank - pivot, NULL};
    multiply(&p, 1, S);
    return largest;
}

/* The most that rows from `first` on add to any entry of any message. */
static double remainder_from(const basis *b, int64_t first) {
    const int64_t S = padded(b->states);
    vd most = v_zero();
    for (int64_t i = 0; i < S; i += RP_W) {
        vd sum = v_zero();
        for (int64_t k = first; k < b->rank; k++)
            sum = v_fma(v_abs(v_load(b->weights + k * S + i)), v_set(b->sizes[k]), sum);
        most = v_max(most, sum);
    }
    return v_largest(most);
}

/* Replace a walker's rows by as few as will do. The rank stays zero while it is too soon. */
static void reduce_basis(basis *b, walker *w) {
    const int64_t P = b->P, S = padded(b->states);
    double *rows = w->arriving;
    for (int64_t j = 0; j < P; j++) b->reciprocals[j] = j < b->D ? 1 / rows[j] : 0;
    if (!b->rank && !begin_basis(b, rows)) return;
    weigh_rows(rows, rows, b->reciprocals, b->rank, P);
    for (int64_t j = 0; j < b->D; j++) rows[j] = 1;
    /* With its largest weight at one, a row's size is what it can contribute. */
    for (int64_t k = 1; k < b->rank; k++) {
        const double weight = largest_size(b->weights + k * S, S);
        scale_row(rows + k * P, P, weight);
        scale_row(b->weights + k * S, S, weight > 0 ? 1 / weight : 0);
    }
    const double tolerance = b->allowance / 8;
    for (int64_t pivot = 0, column = 0; pivot + 1 < b->rank;) {
        const int64_t largest = eliminate(b, rows, pivot++, column);
        const double size = b->sizes[largest];
        const double remainder = size <= tolerance ? remainder_from(b, pivot) : size;
        if (remainder <= tolerance) {
            b->allowance -= remainder;
            b->rank = pivot;
            break;
        }
        swap_rows(rows + pivot * P, rows + largest * P, P);
        swap_rows(b->weights + pivot * S, b->weights + largest * S, S);
        for (column = 0; column < b->D - 1 && fabs(rows[pivot * P + column]) != size;) column++;
    }
    weigh_rows(w->own + P, rows + P, w->own, b->rank - 1, P);
}

#endif

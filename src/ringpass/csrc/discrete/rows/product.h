/* The one matrix product: out[r][:] = sum_i scalars[r][i] * vectors[i][:], register-blocked.
 * Rows multiply messages by an edge with it, and tiles multiply an edge by messages. */
#ifndef RP_DISCRETE_ROWS_PRODUCT_H
#define RP_DISCRETE_ROWS_PRODUCT_H

#include "../../simd/vector.h"

#define PRODUCT_ROWS (RP_REGISTERS >= 32 ? 8 : 6) /* of two vectors */
#define BROAD_ROWS (RP_REGISTERS / 4)             /* of three vectors */

typedef struct product {
    double *out;
    const double *scalars, *vectors;
    int64_t out_stride, scalar_stride, scalar_step, vector_stride; /* the step is from i to i + 1 */
    int64_t depth;                                                 /* terms in each sum */
    const int32_t *sources; /* the i of each; null for 0, 1, 2, ... A list needs a step of one */
} product;

RP_INLINE int64_t source_of(const product *p, int64_t term) {
    return p->sources ? p->sources[term] : term;
}

/* A block of rows x width vectors of the result; both sizes are constants. */
RP_INLINE void product_block(const product *p, int64_t row, int64_t column, const int rows,
                             const int width) {
    const double *scalars = p->scalars + row * p->scalar_stride, *vectors = p->vectors + column;
    int64_t i = source_of(p, 0);
    vd sums[24], factors[3];
    RP_UNROLL for (int c = 0; c < width; c++)
        factors[c] = v_load(vectors + i * p->vector_stride + c * RP_W);
    RP_UNROLL for (int r = 0; r < rows; r++) RP_UNROLL
        for (int c = 0; c < width; c++)
            sums[r * width + c] =
                v_mul(v_set(scalars[r * p->scalar_stride + i * p->scalar_step]), factors[c]);
    for (int64_t term = 1; term < p->depth; term++) {
        i = source_of(p, term);
        RP_UNROLL for (int c = 0; c < width; c++)
            factors[c] = v_load(vectors + i * p->vector_stride + c * RP_W);
        RP_UNROLL for (int r = 0; r < rows; r++) {
            const vd scalar = v_set(scalars[r * p->scalar_stride + i * p->scalar_step]);
            RP_UNROLL for (int c = 0; c < width; c++)
                sums[r * width + c] = v_fma(scalar, factors[c], sums[r * width + c]);
        }
    }
    double *out = p->out + row * p->out_stride + column;
    RP_UNROLL for (int r = 0; r < rows; r++) RP_UNROLL
        for (int c = 0; c < width; c++)
            v_store(out + r * p->out_stride + c * RP_W, sums[r * width + c]);
}

/* All rows of a panel that is `width` vectors wide. */
RP_INLINE void product_panel(const product *p, int64_t rows, int64_t column, const int width) {
    int64_t row = 0;
    /* Blocks of 4 + 4 beat 6 + 2, whose second half cannot hide the latency. */
    for (; row + PRODUCT_ROWS <= rows && (PRODUCT_ROWS == 8 || rows - row != 8);
         row += PRODUCT_ROWS)
        product_block(p, row, column, PRODUCT_ROWS, width);
    for (; row + 4 <= rows; row += 4) product_block(p, row, column, 4, width);
    if (rows - row == 3) product_block(p, row, column, 3, width);
    if (rows - row == 2) product_block(p, row, column, 2, width);
    if (rows - row == 1) product_block(p, row, column, 1, width);
}

RP_INLINE void add_term(vd *sums, const product *p, int64_t term, int64_t column, const int width) {
    const int64_t i = source_of(p, term);
    const double *vectors = p->vectors + i * p->vector_stride + column;
    const vd scalar = v_set(p->scalars[i * p->scalar_step]);
    RP_UNROLL for (int c = 0; c < width; c++)
        sums[c] = v_fma(scalar, v_load(vectors + c * RP_W), sums[c]);
}

/* Add up the parts of some sums in pairs, into the first. GCC would not unroll a loop that halves
 * in time to keep them in registers. */
RP_INLINE void add_parts(vd *sums, const int parts, const int width) {
    RP_UNROLL for (int at = (parts - 1) * width - 1; at >= 0; at--) {
        const int part = at / width + 1, half = part >= 4 ? 4 : part >= 2 ? 2 : 1;
        sums[at + (1 - half) * width] = v_add(sums[at + (1 - half) * width], sums[at + width]);
    }
}

/* Up to eight vectors of a single row. A short one is summed in several parts, because one sum
 * would wait on its own latency. If the depth is `whole` vectors, the loop is unrolled that far. */
RP_INLINE void product_row(const product *p, int64_t column, const int width, const int whole) {
    const int parts = width > 4   ? 1
                      : width > 2 ? 2
                                  : 4,
              round = whole && width <= 4 ? RP_MAX(parts, RP_W) : parts;
    vd sums[8];
    int64_t term = 0;
    RP_UNROLL for (int c = 0; c < parts * width; c++)
        sums[c] = v_zero();
    for (; term + round <= p->depth; term += round) RP_UNROLL
        for (int k = 0; k < round; k++)
            add_term(sums + k % parts * width, p, term + k, column, width);
    for (; term < p->depth; term++) add_term(sums, p, term, column, width);
    add_parts(sums, parts, width);
    RP_UNROLL for (int c = 0; c < width; c++)
        v_store(p->out + column + c * RP_W, sums[c]);
}

RP_INLINE void multiply_panels(const product *p, int64_t rows, int64_t columns) {
    int64_t column = 0;
    for (; column + 2 * RP_W <= columns; column += 2 * RP_W) product_panel(p, rows, column, 2);
    if (column < columns) product_panel(p, rows, column, 1);
}

RP_INLINE void multiply_with(const product *p, int64_t rows, int64_t columns) {
    int64_t column = 0;
    if (rows > 1) {
        multiply_panels(p, rows, columns);
        return;
    }
    for (; column + 8 * RP_W <= columns; column += 8 * RP_W) product_row(p, column, 8, 0);
    switch ((columns - column) / RP_W) {
    case 1: product_row(p, column, 1, 0); break;
    case 2: product_row(p, column, 2, 0); break;
    case 3: product_row(p, column, 3, 0); break;
    case 4: product_row(p, column, 4, 0); break;
    case 5: product_row(p, column, 5, 0); break;
    case 6: product_row(p, column, 6, 0); break;
    case 7: product_row(p, column, 7, 0); break;
    }
}

/* The same for rows that fill whole blocks, which are then as wide as the registers allow. Returns
 * how many columns it did. */
RP_NOINLINE int64_t multiply_broadly(const product *given, int64_t rows, int64_t columns) {
    product p = *given;
    int64_t column = 0;
    p.sources = NULL;
    for (; columns - column >= 3 * RP_W && columns - column != 4 * RP_W; column += 3 * RP_W)
        for (int64_t row = 0; row < rows; row += BROAD_ROWS)
            product_block(&p, row, column, BROAD_ROWS, 3);
    return column;
}

/* `columns` is a multiple of RP_W. */
RP_NOINLINE void multiply(const product *given, int64_t rows, int64_t columns) {
    product p = *given;
    if (RP_W > 1 && rows % BROAD_ROWS == 0 && !p.sources) {
        const int64_t done = multiply_broadly(given, rows, columns);
        p.out += done, p.vectors += done, columns -= done;
    }
    /* The same call twice, so that neither copy has to test for a list. */
    if (p.sources) p.scalar_step = 1, multiply_with(&p, rows, columns);
    else multiply_with(&p, rows, columns);
}

#endif

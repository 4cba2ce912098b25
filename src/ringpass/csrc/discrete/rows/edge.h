/* An edge packed for the kernels (scaled, padded, perhaps transposed), and messages crossing it. */
#ifndef RP_DISCRETE_ROWS_EDGE_H
#define RP_DISCRETE_ROWS_EDGE_H

#include "../ring.h"
#include "product.h"
#include "wide.h"

typedef struct edge {
    const double *source; /* the matrix now packed here */
    double log_scale;     /* the potentials are exp(log_scale) times these */
    double *plain;        /* P rows, `stride` apart, with entries of at most about one */
    int64_t stride;
    int narrow;     /* `plain` lost nothing; otherwise the edge is also in `exact` */
    int complete;   /* whether it has been put there yet */
    double *exact;  /* D wide rows */
    int banded;     /* whether it pays to multiply by `bands` alone */
    int32_t *bands; /* for each LANES columns, the first row that is not zero and the one after the
                       last */
} edge;

/* Both orientations of an ordinary edge and of the closing edge, so that none evicts another. */
typedef struct edge_cache {
    edge slots[2][2];
} edge_cache;

/* A stride of an odd number of cache lines spreads a column over all cache sets. */
RP_INLINE int64_t edge_stride(int64_t P) { return P + (P % 16 ? 0 : 8); }

static void take_edge_cache(edge_cache *cache, rp_arena *arena, const rp_discrete_model *model) {
    const int64_t D = model->states, P = padded(D), stride = edge_stride(P);
    for (int closing = 0; closing < (model->closing.count ? 2 : 1); closing++)
        for (int transposed = 0; transposed < 2; transposed++) {
            edge *e = &cache->slots[closing][transposed];
            e->source = NULL;
            e->stride = stride;
            e->narrow = is_narrow(closing ? &model->closing : &model->edges);
            e->plain = take_doubles(arena, P * stride);
            e->banded = 0;
            e->bands = (int32_t *)take(arena, 2 * rp_ceil_div(P, LANES), sizeof(int32_t));
            e->exact = take_rows(arena, e->narrow ? 0 : D, D);
        }
}

/* The power of two that brings a matrix with this largest potential below one, or near it. */
RP_INLINE vd potential_exponent(vd largest) {
    return v_min(v_add(v_exponent(v_max(largest, v_set(DBL_MIN))), v_set(1)), v_set(1022));
}

/* The largest of `count` valid potentials or logarithms. */
RP_INLINE double largest_potential(const double *values, int64_t count) {
    vd even = v_set(values[0]), odd = even;
    int64_t j = 0;
    for (; j + 2 * RP_W <= count; j += 2 * RP_W) {
        even = v_max(even, v_load(values + j));
        odd = v_max(odd, v_load(values + j + RP_W));
    }
    for (; j < count; j += RP_W) even = v_max(even, load_part(values, count, j, values[0]));
    return v_largest(v_max(even, odd));
}

static void pack_plain(edge *e, const rp_potentials *p, int64_t D, int transposed) {
    const double largest = largest_potential(e->source, D * D);
    const double exponent = p->logarithms ? 0 : v_first(potential_exponent(v_set(largest)));
    const double factor = rp_two_to(-exponent);
    e->log_scale = !p->logarithms ? exponent * RP_LN2 : largest > -INFINITY ? largest : 0;
    const vd shift = v_set(e->log_scale);
    const double *source = e->source;
    double *plain = e->plain;
    const int64_t stride = e->stride;
    const int logarithms = p->logarithms, streams = p->count > 1;
    /* Stacked edges stream from memory, and a transposed one is on the way back. */
    int64_t ahead = (transposed ? -1 : 1) * RP_MAX(2 * D * D, 256);
    for (int64_t i = 0; i < D; i += RP_W)
        for (int64_t j = 0; j < D; j += RP_W, ahead += RP_W * RP_W) {
            vd block[RP_W];
            RP_UNROLL for (int line = 0; line < RP_W * RP_W; line += 8)
                if (streams) rp_prefetch(source, ahead + line);
            RP_UNROLL for (int r = 0; r < RP_W; r++) {
                const double *row = source + RP_MIN(i + r, D - 1) * D;
                block[r] = i + RP_W <= D && j + RP_W <= D
                               ? v_load(row + j)
                               : load_part(row, i + r < D ? D : j, j, logarithms ? -INFINITY : 0);
            }
            if (transposed) v_transpose(block);
            RP_UNROLL for (int r = 0; r < RP_W; r++)
                block[r] = logarithms ? v_sub(block[r], shift) : v_mul(block[r], v_set(factor));
            RP_UNROLL for (int r = 0; r < RP_W; r += 4)
                if (logarithms) v_exp_each(block + r, RP_MIN(RP_W, 4));
            double *out = plain + (transposed ? j * stride + i : i * stride + j);
            RP_UNROLL for (int r = 0; r < RP_W; r++)
                v_store(out + r * stride, block[r]);
        }
}

/* The same as wide rows, which lose nothing. */
static void pack_exact(edge *e, const rp_potentials *p, int64_t D, int transposed) {
    const int64_t P = padded(D);
    for (int64_t i = 0; i < D; i++) {
        double *row = e->exact + i * 2 * P;
        for (int64_t j = 0; j < P; j++)
            row[j] = j >= D ? (p->logarithms ? -INFINITY : 0)
                            : e->source[transposed ? j * D + i : i * D + j];
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd x = v_load(row + j);
            row_store(row, P, j,
                      p->logarithms ? v_exp_wide(v_sub(x, v_set(e->log_scale)))
                                    : v_widen_any(x, v_round(v_set(-e->log_scale * RP_LOG2E))));
        }
    }
}

static void find_bands(edge *e, int64_t D) {
    int64_t inside = 0;
    for (int64_t j = 0; j < D; j += LANES) {
        const int64_t width = RP_MIN(LANES, D - j);
        int64_t first = 0, end = D;
        while (first < D - 1 && !(largest_potential(e->plain + first * e->stride + j, width) > 0))
            first++;
        while (end > first + 1 &&
               !(largest_potential(e->plain + (end - 1) * e->stride + j, width) > 0))
            end--;
        e->bands[2 * j / LANES] = (int32_t)first;
        e->bands[2 * j / LANES + 1] = (int32_t)end;
        inside += (end - first) * width;
    }
    e->banded = 4 * inside <= 3 * D * D;
}

RP_NOINLINE void pack_edge(edge *e, const rp_discrete_model *model, int own_closing, int transposed,
                           const double *source, int exactly) {
    const rp_potentials *p = own_closing ? &model->closing : &model->edges;
    const int64_t D = model->states;
    if (e->source != source) {
        e->source = source;
        e->complete = e->narrow;
        pack_plain(e, p, D, transposed);
        if (!is_mixing(p) && !model->per_edge && D > FEWEST_BANDED_PANELS * LANES) find_bands(e, D);
    }
    if (!exactly || e->complete) return;
    pack_exact(e, p, D, transposed);
    e->complete = 1;
}

RP_INLINE const edge *packed_edge(edge_cache *cache, const ring *r, int64_t k, int transposed,
                                  int exactly) {
    const int own_closing = k == r->n - 1 && r->model->closing.count;
    const double *source = k == r->n - 1 ? r->closing : r->edges + k * r->edge_stride;
    edge *e = &cache->slots[own_closing][transposed];
    if (e->source != source || (exactly && !e->complete))
        pack_edge(e, r->model, own_closing, transposed, source, exactly);
    return e;
}

/* Edge k as a forward message crosses it, or transposed for a backward one. */
static inline const edge *edge_at(edge_cache *cache, const ring *r, int64_t k, int transposed) {
    return packed_edge(cache, r, k, transposed, 1);
}

/* The same for those who read only its plain numbers. */
static inline const edge *plain_edge_at(edge_cache *cache, const ring *r, int64_t k,
                                        int transposed) {
    return packed_edge(cache, r, k, transposed, 0);
}

/* out[count][out_stride] = rows[count][P] * the edge's plain numbers. */
static inline void multiply_edge(double *out, int64_t out_stride, const double *rows, int64_t count,
                                 const edge *e, int64_t D) {
    const int64_t P = padded(D), width = e->banded ? LANES : P;
    for (int64_t j = 0; j < P; j += width) {
        const int64_t first = e->banded ? e->bands[2 * j / LANES] : 0;
        const int64_t end = e->banded ? e->bands[2 * j / LANES + 1] : D;
        const product p = {out + j,
                           rows + first,
                           e->plain + first * e->stride + j,
                           out_stride,
                           P,
                           1,
                           e->stride,
                           end - first,
                           NULL};
        multiply(&p, count, RP_MIN(width, P - j));
    }
}

/* Lanes j ... of row i. A narrow edge's mantissas are its plain values. */
RP_INLINE wide_lanes edge_lanes(const edge *e, int64_t P, int64_t i, int64_t j) {
    if (!e->narrow) return row_load(e->exact + i * 2 * P, P, j);
    const vd value = v_load(e->plain + i * e->stride + j);
    return (wide_lanes){value, v_select(v_lt(v_zero(), value), v_zero(), v_set(-INFINITY))};
}

/* Lanes j ... of row * edge, with each sum scaled by its own largest term. */
static wide_lanes cross_exactly(const edge *e, const double *row, int64_t D, int64_t j) {
    const int64_t P = padded(D);
    vd tops = v_set(-DBL_MAX), sum = v_zero();
    int64_t first = D, last = 0; /* zeros are the usual reason to be here, often in a band */
    for (int64_t i = 0; i < D; i++) {
        const wide_lanes potential = edge_lanes(e, P, i, j);
        if (!m_any(v_lt(v_zero(), potential.mantissa))) continue;
        tops = v_max(tops, v_add(v_set(row[P + i]), potential.exponent));
        first = RP_MIN(first, i);
        last = i + 1;
    }
    for (int64_t i = first; i < last; i++) {
        const wide_lanes potential = edge_lanes(e, P, i, j);
        const vd exponent = v_sub(v_add(v_set(row[P + i]), potential.exponent), tops);
        sum = v_fma(v_flatten(v_set(row[i]), exponent), potential.mantissa, sum);
    }
    return v_widen(sum, tops);
}

/* plain = row, with positive entries raised to 2^-700. A product with a narrow edge then cannot
 * underflow, so its zeros are true zeros. */
RP_INLINE void row_lift(double *plain, const double *row, int64_t P) {
    for (int64_t j = 0; j < P; j += RP_W) {
        const wide_lanes x = row_load(row, P, j);
        const vd lifted = v_scale(x.mantissa, v_max(x.exponent, v_set(RP_LIFTED_EXPONENT)));
        v_store(plain + j, v_select(v_lt(v_set(-INFINITY), x.exponent), lifted, v_zero()));
    }
}

/* out = rows * edge for `count` wide rows whose exponents are at most zero. A plain product serves
 * wherever it is provably exact. `plain` is left holding the rows as by row_lift, P apart. */
static void cross(double *out, const edge *e, const double *rows, int64_t count, int64_t D,
                  double *plain) {
    const int64_t P = padded(D);
    const vd least_doubtful = v_set(e->narrow ? DBL_MIN : 0);
    for (int64_t r = 0; r < count; r++) row_lift(plain + r * P, rows + r * 2 * P, P);
    multiply_edge(out, 2 * P, plain, count, e, D);
    for (int64_t r = 0; r < count; r++)
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd sum = v_load(out + r * 2 * P + j);
            const unsigned states = (1u << lanes_left(D, j)) - 1;
            const vm doubtful = m_and(v_le(least_doubtful, sum), v_lt(sum, v_set(RP_TRUSTED_SUM)));
            if (!(m_bits(doubtful) & states))
                row_store(out + r * 2 * P, P, j, v_widen(sum, v_zero()));
            else row_store(out + r * 2 * P, P, j, cross_exactly(e, rows + r * 2 * P, D, j));
        }
}

#endif

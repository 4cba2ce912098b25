/* An edge packed for the kernels (scaled, padded, perhaps transposed), and messages crossing it. */

/* Terms that were lifted or flushed to zero cannot matter to a sum of at least this. */
#define TRUSTED_SUM 0x1p-600
#define TRUSTED_EXPONENT (-600)

typedef struct edge {
    const double *source; /* the matrix now packed here */
    double log_scale;     /* the potentials are exp(log_scale) times these */
    double *plain;        /* P rows, `stride` apart, with entries of at most about one */
    int64_t stride;
    int narrow;    /* `plain` lost nothing; otherwise the edge is also in `exact` */
    double *exact; /* D wide rows */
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
            e->plain = rp_take_doubles(arena, P * stride);
            e->exact = take_rows(arena, e->narrow ? 0 : D, D);
        }
}

/* The logarithm by which narrow potentials are scaled down: a power of two, unless they are logs.
 */
RP_INLINE double narrow_log_scale(const rp_potentials *p, double *factor) {
    *factor = 1;
    if (p->log_largest == -INFINITY) return 0;
    if (p->logarithms) return p->log_largest;
    const double exponent = v_first(v_round(v_set(p->log_largest * RP_LOG2E)));
    *factor = rp_two_to(-exponent);
    return exponent * RP_LN2;
}

static void pack_narrow(edge *e, const rp_potentials *p, int64_t D, int transposed) {
    double factor;
    e->log_scale = narrow_log_scale(p, &factor);
    /* Stacked edges stream from memory, and a transposed one is on the way back. */
    int64_t ahead = (transposed ? -1 : 1) * RP_MAX(D * D, 256);
    for (int64_t i = 0; i < D; i += RP_W)
        for (int64_t j = 0; j < D; j += RP_W) {
            vd block[RP_W];
            for (int64_t end = ahead + RP_W * RP_W; p->count > 1 && ahead < end;
                 ahead += RP_MIN(8, RP_W * RP_W))
                rp_prefetch(e->source, ahead);
            RP_UNROLL for (int r = 0; r < RP_W; r++) {
                const double *row = e->source + RP_MIN(i + r, D - 1) * D;
                block[r] = load_part(row, i + r < D ? D : j, j, p->logarithms ? -INFINITY : 0);
            }
            if (transposed) v_transpose(block);
            double *out = e->plain + (transposed ? j * e->stride + i : i * e->stride + j);
            RP_UNROLL for (int r = 0; r < RP_W; r++)
                v_store(out + r * e->stride, v_mul(block[r], v_set(factor)));
        }
    for (int64_t i = 0; p->logarithms && i < padded(D); i++)
        for (double *at = e->plain + i * e->stride; at < e->plain + i * e->stride + D; at += RP_W)
            v_store(at, v_exp(v_sub(v_load(at), v_set(e->log_scale))));
}

static void pack_wide(edge *e, const rp_potentials *p, int64_t D, int transposed) {
    const int64_t P = padded(D);
    const double largest = largest_log(e->source, D * D);
    int top = 0;
    if (!p->logarithms) frexp(largest, &top);
    e->log_scale = !p->logarithms ? top * RP_LN2 : largest > -INFINITY ? largest : 0;
    for (int64_t i = 0; i < D; i++) {
        double *row = e->exact + i * 2 * P;
        for (int64_t j = 0; j < P; j++)
            row[j] = j >= D ? (p->logarithms ? -INFINITY : 0)
                            : e->source[transposed ? j * D + i : i * D + j];
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd x = v_load(row + j);
            if (p->logarithms) {
                row_store(row, P, j, v_exp_wide(v_sub(x, v_set(e->log_scale))));
                continue;
            }
            const vm small = v_lt(x, v_set(1.0)); /* lifted, in case it is subnormal */
            row_store(row, P, j,
                      v_widen(v_mul(x, v_select(small, v_set(0x1p100), v_set(1.0))),
                              v_select(small, v_set(-100.0 - top), v_set(-top))));
        }
        row_flatten(e->plain + i * e->stride, row, P, 0);
    }
}

/* Edge k as a forward message crosses it, or transposed for a backward one. */
RP_INLINE const edge *edge_at(edge_cache *cache, const ring *r, int64_t k, int transposed) {
    const int own_closing = k == r->n - 1 && r->model->closing.count;
    const double *source = k == r->n - 1 ? r->closing : r->edges + k * r->edge_stride;
    edge *e = &cache->slots[own_closing][transposed];
    if (e->source != source) {
        const rp_potentials *p = own_closing ? &r->model->closing : &r->model->edges;
        e->source = source;
        (e->narrow ? pack_narrow : pack_wide)(e, p, r->D, transposed);
    }
    return e;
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
        const vd lifted = v_scale(x.mantissa, v_max(x.exponent, v_set(-700)));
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
    const product p = {out, plain, e->plain, 2 * P, P, e->stride, D, NULL};
    multiply(&p, count, P);
    for (int64_t r = 0; r < count; r++)
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd sum = v_load(out + r * 2 * P + j);
            const unsigned states = (1u << lanes_left(D, j)) - 1;
            const vm doubtful = m_and(v_le(least_doubtful, sum), v_lt(sum, v_set(TRUSTED_SUM)));
            if (!(m_bits(doubtful) & states))
                row_store(out + r * 2 * P, P, j, v_widen(sum, v_zero()));
            else row_store(out + r * 2 * P, P, j, cross_exactly(e, rows + r * 2 * P, D, j));
        }
}

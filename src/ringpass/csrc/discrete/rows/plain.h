/* Rows of plain doubles, with the states in the lanes, walking over edges.
 *
 * After a mixing edge the entries of a row are within the edges' spread of one another, and so are
 * rows that started from different states. One power of two therefore scales them all, and what
 * underflowed cannot matter.
 *
 * Over other edges, positive rows can be `checked` for the same thing: if every state gets a fair
 * share at each rescaling and at the end, what was lost in between is a rounding error. Otherwise
 * the caller has to bound the loss, with rows/stretch.h. */
#ifndef RP_DISCRETE_ROWS_PLAIN_H
#define RP_DISCRETE_ROWS_PLAIN_H

#include "block.h"
#include "live.h"

/* Two walkers share the matrices of a chain's edges, and whoever comes first loads them. */
typedef struct shared_matrices {
    int64_t first, end; /* the edges still to load */
    rp_sum nats;
} shared_matrices;

/* What stays the same along a walk. Kernels work on a copy, because a vector store may alias
 * anything and would have the fields read again at every node. */
typedef struct plain_walk {
    const ring *ring;
    edge_cache *cache;
    int64_t D, count;        /* `count` rows walk together */
    const double *shared[2]; /* forward and backward; null if every edge has its own matrix */
    int64_t rescale_mask;
    int checked, banded;
    double edge_log_scale; /* of a shared edge */
    double least_live;     /* a state with a smaller likelihood is left out of the next product */
    /* Edges with their own matrices, as a single row takes them: `all`, or the last crossed. */
    double *matrices;
    shared_matrices *all;
} plain_walk;

typedef struct walker {
    int64_t node;
    const double *message; /* the rows at that node, evidence included, over 2^exponent */
    double exponent;
    rp_sum edge_nats; /* the log scales of the edges crossed, if they are not shared */
    double *arriving; /* the same before the evidence, at any scale */
    double *own;      /* room for a message */
    int32_t *sources; /* the `live` states that are worth sending on, unless all are */
    int64_t live;
    double normaliser; /* of the marginals; zero if it has to be found again */
    int doubtful;      /* underflow may have mattered */
} walker;

/* Run `call` with a `size` that is a constant if the walk `is_simple`, which it never is with rows
 * of the length `except`. */
#define WITH_SHAPE(is_simple, except, rows, length, call) \
    switch (RP_W > 1 && is_simple ? length / RP_W : 0) { \
    case 1: ON_FIXED(RP_W, except, call) break; \
    case 2: ON_FIXED(2 * RP_W, except, call) break; \
    case 3: ON_FIXED(3 * RP_W, except, call) break; \
    case 4: ON_FIXED(4 * RP_W, except, call) break; \
    case 5: ON_FIXED(5 * RP_W, except, call) break; \
    case 6: ON_FIXED(6 * RP_W, except, call) break; \
    case 7: ON_FIXED(7 * RP_W, except, call) break; \
    case 8: ON_FIXED(8 * RP_W, except, call) break; \
    default: ON_SHAPE(rows, length, NOT_FIXED, call) \
    }
#define ON_FIXED(length, except, call) \
    if (length <= MOST_FIXED && length != except) ON_SHAPE(1, length, SHARED_EDGE, call)
#define ON_SHAPE(rows, length, fixed, call) \
    { \
        const shape size = {rows, length, fixed}; \
        call; \
    }

typedef struct shape {
    int64_t count, P;
    /* One row of a constant length, and what it crosses. Over a shared edge, there is no call in
     * the loop to spill registers. */
    enum { NOT_FIXED, SHARED_EDGE, OWN_EDGES } fixed;
} shape;

/* Whether a single row scales each stacked edge by its first potential, which spares a pass for the
 * largest. A message can then grow by the spread, as well as shrink. */
RP_INLINE int scales_by_first(const rp_discrete_model *model) {
    return model->per_edge && model->edges.logarithms && all_mixing(model) &&
           log_spread(&model->edges) <= CLOSE_NATS;
}

static plain_walk plain_walk_of(row_scratch *s, const ring *r, int64_t count) {
    const rp_potentials *edges = &r->model->edges;
    plain_walk c = {.ring = r, .cache = &s->edges, .D = r->D, .count = count};
    c.rescale_mask = is_mixing(edges) ? 15 : 0;
    c.matrices = s->matrices;
    for (int backward = 0; !r->edge_stride && backward < 2; backward++) {
        const edge *e = plain_edge_at(&s->edges, r, 0, backward);
        c.shared[backward] = e->plain;
        c.edge_log_scale = e->log_scale;
        c.banded |= e->banded;
    }
    /* An edge shrinks a message by at most its spread. */
    const double room = (scales_by_first(r->model) ? 1 : 2) * RP_NARROW_NATS;
    while (c.rescale_mask && log_spread(edges) * (double)(c.rescale_mask + 1) > room)
        c.rescale_mask /= 2;
    if (r->prunes && r->D > (count > 1 ? MOST_UNLISTED_IN_ROWS : MOST_FIXED))
        c.least_live = exp(-negligible_between(edges, edges));
    return c;
}

/* Have positive rows checked, if their edges do not mix. */
static inline void check_walk(plain_walk *c) {
    c->checked = !is_mixing(&c->ring->model->edges);
    if (c->checked)
        c->rescale_mask = c->D <= 1 << 14 ? 7 : 3; /* a loss grows at most 2^130 times */
}

RP_NOINLINE int has_fair_shares(const double *rows, int64_t count, int64_t D) {
    vd least = v_set(1);
    for (; count > 0; count--, rows += padded(D))
        for (int64_t j = 0; j < D; j += RP_W) least = v_min(least, load_part(rows, D, j, 1));
    return v_smallest(least) >= RP_FAIR_SHARE;
}

/* Whether the rows that a walker has come to can be trusted. */
static inline int ends_soundly(const plain_walk *c, const walker *w) {
    return !w->doubtful && (!c->checked || has_fair_shares(w->arriving, c->count, c->D));
}

/* A walker whose rows are then written to `own`. `memory` holds twice its rows. */
RP_INLINE walker walker_at(const plain_walk *c, int64_t node, double *memory, int32_t *sources) {
    return (walker){node,   memory,  0,    {0, 0}, memory + c->count * padded(c->D),
                    memory, sources, c->D, 0,      0};
}

/* One row for each of the states, which is one there and zero elsewhere. */
RP_INLINE void indicate_plainly(double *rows, int64_t P, const int64_t *states, int64_t count) {
    memset(rows, 0, (size_t)(count * P) * sizeof(double));
    for (int64_t t = 0; t < count; t++) rows[t * P + states[t]] = 1;
}

RP_INLINE double load_nodes(double *out, const double *logs, int64_t nodes, int64_t D,
                            const int64_t P) {
    double nats = 0;
    vd total = v_zero();
    for (double *row = out; row < out + nodes * P; row += P, logs += D) {
        const vd tail = load_part(logs, D, P - RP_W, -INFINITY);
        vd top = tail, sum = tail;
        RP_UNROLL_BY_FOUR for (int64_t j = 0; j < P - RP_W; j += RP_W) {
            top = v_max(top, v_load(logs + j));
            sum = v_add(sum, v_load(logs + j));
        }
        const double largest = v_largest(top);
        RP_UNROLL_BY_FOUR for (int64_t j = 0; j < P - RP_W; j += RP_W)
            v_store(row + j, v_sub(v_load(logs + j), v_set(largest)));
        v_store(row + P - RP_W, v_sub(tail, v_set(largest)));
        total = v_add(total, sum);
        nats += largest;
    }
    /* NaN or +inf anywhere leaves `total` not below +inf. */
    return m_all(v_lt(total, v_set(INFINITY))) ? nats : NAN;
}

/* How many rows fit so few doubles, or one. A division of 64 bits would cost as much as a node. */
RP_INLINE int64_t rows_within(uint32_t doubles, int64_t size) {
    return size < doubles ? doubles / (uint32_t)size : 1;
}

/* out = exp(logs - shift) in whole vectors. As many numbers are asked for, `ahead` of `source`.
 * With many states, the evidence often rules out whole runs of them, which it `skips`. */
RP_NOINLINE void exponentiate_less(double *out, const double *logs, int64_t count, double shift,
                                   int skips, const double *source, int64_t ahead) {
    int64_t at = 0;
    for (; at + 4 * RP_W <= count; at += 4 * RP_W) {
        vd block[4];
        RP_UNROLL for (int k = 0; k < 4; k++)
            block[k] = v_sub(v_load(logs + at + k * RP_W), v_set(shift));
        if (skips && m_all(v_lt(v_max(v_max(block[0], block[1]), v_max(block[2], block[3])),
                                v_set(RP_EXP_UNDERFLOW)))) RP_UNROLL
            for (int k = 0; k < 4; k++) block[k] = v_zero();
        else v_exp_each(block, 4);
        RP_UNROLL for (int k = 0; k < 4; k++)
            v_store(out + at + k * RP_W, block[k]);
        RP_UNROLL for (int line = 0; line < 4 * RP_W; line += 8)
            rp_prefetch(source, ahead + at + line);
    }
    for (; at < count; at += RP_W) {
        v_store(out + at, v_exp(v_sub(load_part(logs, count, at, -INFINITY), v_set(shift))));
        rp_prefetch(source, ahead + at);
    }
}

/* Exponentiate rows of D logarithms into padded ones, each with a largest entry of one. The
 * logarithms of their scales go to `nats`, which is then not finite if a row is invalid or all
 * zero. */
static void exponentiate_rows(double *out, const double *rows, int64_t nodes, int64_t D,
                              int backward, rp_sum *nats) {
    const int64_t P = padded(D), chunk = rows_within(LOADED_NODES * 2 * RP_W, P);
    const int64_t ahead = backward ? -RP_MAX(nodes * D, FETCHED_AHEAD)
                                   : RP_MAX(RP_MIN(chunk, nodes) * D, FETCHED_AHEAD);
    for (int64_t first = 0; first < nodes; first += chunk, out += chunk * P) {
        const int64_t count = RP_MIN(chunk, nodes - first);
        const double *logs = rows + first * D;
        rp_sum_add(nats, P == RP_W                   ? load_nodes(out, logs, count, D, RP_W)
                         : P == 2 * RP_W             ? load_nodes(out, logs, count, D, 2 * RP_W)
                         : RP_W < 8 && P == 4 * RP_W ? load_nodes(out, logs, count, D, 4 * RP_W)
                                                     : load_nodes(out, logs, count, D, P));
        exponentiate_less(out, out, count * P, 0, P > MOST_FIXED, logs, ahead);
    }
}

/* The same for the evidence of some nodes, for a walk that goes on forward or `backward`. */
static void load_likelihoods(double *out, const ring *r, int64_t first, int64_t nodes, int backward,
                             rp_sum *nats) {
    const int64_t D = r->D, P = padded(D);
    if (r->evidence) exponentiate_rows(out, evidence_at(r, first), nodes, D, backward, nats);
    for (int64_t at = 0; !r->evidence && at < nodes * P; at += P)
        for (int64_t j = 0; j < P; j++) out[at + j] = j < D;
}

/* The same for the matrices of some edges, whose rows get no padding. Packing them would cost more
 * than a single row's crossing. */
RP_NOINLINE void load_matrices(double *out, const ring *r, int64_t first, int64_t count,
                               int backward, rp_sum *nats) {
    const int64_t size = r->D * r->D, ahead = (backward ? -1 : 1) * RP_MAX(size, FETCHED_AHEAD);
    const double *matrix = r->edges + first * size;
    if (scales_by_first(r->model)) {
        for (; count > 0; count--, matrix += size, out += padded(size)) {
            exponentiate_less(out, matrix, size, matrix[0], 0, matrix, ahead);
            rp_sum_add(nats, matrix[0]);
        }
        return;
    }
    if (r->model->edges.logarithms) {
        exponentiate_rows(out, matrix, count, size, backward, nats);
        return;
    }
    double exponents = 0;
    for (; count > 0; count--, matrix += size, out += padded(size)) {
        const vd exponent = potential_exponent(v_set(largest_potential(matrix, size)));
        const vd factor = v_scale(v_set(1), v_sub(v_zero(), exponent));
        for (int64_t j = 0; j < size; j += RP_W) {
            v_store(out + j, v_mul(load_part(matrix, size, j, 0), factor));
            rp_prefetch(matrix, ahead + j);
        }
        exponents += v_first(exponent);
    }
    rp_sum_add(nats, exponents * RP_LN2);
}

/* Append those of the states j ... whose `bits` are set, without a branch on each. */
RP_INLINE int64_t list_states(int32_t *sources, int64_t count, int64_t j, unsigned bits) {
    if (bits == RP_ALL_LANES) {
        v_store_int32(sources + count, v_add(v_lane_numbers(), v_set((double)j)));
        return count + RP_W;
    }
    RP_UNROLL for (int lane = 0; lane < RP_W; lane++) {
        sources[count] = (int32_t)(j + lane);
        count += bits >> lane & 1;
    }
    return count;
}

RP_INLINE int64_t list_live(int32_t *sources, const double *likelihoods, int64_t P, double least) {
    int64_t live = 0;
    for (int64_t j = 0; j < P; j += RP_W) {
        const unsigned bits = m_bits(v_le(v_set(least), v_load(likelihoods + j)));
        if (bits) live = list_states(sources, live, j, bits);
    }
    return live;
}

/* The largest magnitude of `count` numbers, which fill whole vectors. */
RP_INLINE double largest_plain(const double *values, int64_t count) {
    vd top = v_abs(v_load(values + count - RP_W));
    for (int64_t j = 0; j + RP_W < count; j += 2 * RP_W)
        top = v_max(top, v_max(v_abs(v_load(values + j)), v_abs(v_load(values + j + RP_W))));
    return v_largest(top);
}

RP_NOINLINE double dot_plain(const double *a, const double *b, int64_t count) {
    vd sum = v_zero();
    for (int64_t j = 0; j < count; j += RP_W) sum = v_fma(v_load(a + j), v_load(b + j), sum);
    return v_total(sum);
}

RP_INLINE void scale_row(double *row, int64_t P, double factor) {
    for (int64_t j = 0; j < P; j += RP_W) v_store(row + j, v_mul(v_load(row + j), v_set(factor)));
}

/* Bring the largest of `count` numbers to [1, 2); returns the exponent that was taken out. */
RP_INLINE double rescale_inline(double *values, int64_t count) {
    const vd exponent = v_exponent(v_max(v_set(largest_plain(values, count)), v_set(0x1p-900)));
    scale_row(values, count, v_first(v_scale(v_set(1), v_sub(v_zero(), exponent))));
    return v_first(exponent);
}

RP_NOINLINE double rescale_plain(double *values, int64_t count) {
    return rescale_inline(values, count);
}

RP_INLINE int is_simple(const plain_walk *c) {
    return c->count == 1 && c->shared[0] && c->D <= MOST_FIXED;
}

/* Products of short rows are over too soon to spend time on working out addresses. */
RP_NOINLINE void multiply_short_rows(const product *given, int64_t rows) {
    const product p = *given;
    if (p.out_stride == 8) {
        const product known = {p.out, p.scalars, p.vectors, 8, 8, 1, edge_stride(8), p.depth, NULL};
        multiply_panels(&known, rows, 8);
    } else {
        const product known = {p.out, p.scalars,       p.vectors, 16,  16,
                               1,     edge_stride(16), p.depth,   NULL};
        multiply_panels(&known, rows, 16);
    }
}

/* Where a single row has crossed edge k, if that has its own matrix. */
RP_INLINE double *loaded_matrix(const plain_walk *c, int64_t k) {
    return c->matrices + (c->all ? k * padded(c->D * c->D) : 0);
}

/* Have that matrix loaded. */
RP_INLINE void need_matrix(const plain_walk *c, walker *w, int64_t k, int backward) {
    shared_matrices *all = c->all;
    if (!all) {
        load_matrices(c->matrices, c->ring, k, 1, backward, &w->edge_nats);
    } else if (all->first <= k && k < all->end) {
        const int64_t count =
            RP_MIN(all->end - all->first, rows_within(FETCHED_AHEAD, c->D * c->D));
        const int64_t first = backward ? all->end -= count : (all->first += count) - count;
        load_matrices(loaded_matrix(c, first), c->ring, first, count, backward, &all->nats);
    }
}

/* out = row * matrix, or matrix * row. Up to a vector after the matrix is read, and ignored. */
RP_INLINE void cross_matrix(double *out, const double *row, const double *matrix, int64_t D,
                            int backward, const int64_t P) {
    for (int64_t at = 0; at < P; at += RP_W) {
        vd sums[RP_W];
        if (backward) {
            const int64_t last = P - RP_W;
            const double *rows[RP_W];
            RP_UNROLL for (int r = 0; r < RP_W; r++) {
                rows[r] = matrix + RP_MIN(at + r, D - 1) * D;
                sums[r] =
                    v_mul(v_load_n(rows[r] + last, (int)(D - last), v_zero()), v_load(row + last));
            }
            for (int64_t j = 0; j < last; j += RP_W) RP_UNROLL
                for (int r = 0; r < RP_W; r++)
                    sums[r] = v_fma(v_load(rows[r] + j), v_load(row + j), sums[r]);
            v_transpose(sums);
        } else {
            RP_UNROLL for (int r = 0; r < RP_W; r++)
                sums[r] = v_zero();
            for (int64_t i = 0; i < P; i += RP_W) RP_UNROLL
                for (int r = 0; r < RP_W; r++)
                    if (i + r < D)
                        sums[r] =
                            v_fma(v_load(matrix + (i + r) * D + at), v_set(row[i + r]), sums[r]);
        }
        add_parts(sums, RP_W, 1);
        v_store(out + at,
                v_select(v_lt(v_lane_numbers(), v_set((double)(D - at))), sums[0], v_zero()));
    }
}

RP_NOINLINE void cross_plainly(const plain_walk *c, walker *w, int backward) {
    const int64_t P = padded(c->D), k = w->node - backward;
    if (!c->shared[0] && c->count == 1) {
        need_matrix(c, w, k, backward);
        cross_matrix(w->arriving, w->message, loaded_matrix(c, k), c->D, backward, P);
        return;
    }
    product p = {w->arriving,
                 w->message,
                 c->shared[backward],
                 P,
                 P,
                 1,
                 edge_stride(P),
                 w->live,
                 w->live < c->D ? w->sources : NULL};
    if (!p.vectors || (c->banded && !p.sources)) {
        const edge *e = plain_edge_at(c->cache, c->ring, k, backward);
        if (p.vectors) {
            multiply_edge(w->arriving, P, w->message, c->count, e, c->D);
            return;
        }
        p.vectors = e->plain;
        rp_sum_add(&w->edge_nats, e->log_scale);
    }
    if (c->count > 1 && !p.sources && (P == 8 || P == 16)) multiply_short_rows(&p, c->count);
    else multiply(&p, c->count, P);
}

/* Cross the next edge, into w->arriving. */
RP_INLINE void step_on(const plain_walk *c, walker *w, const int backward, const shape size) {
    const product p = {w->arriving, w->message, c->shared[backward], size.P,
                       size.P,      1,          edge_stride(size.P), size.P,
                       NULL};
    if (size.fixed == OWN_EDGES) {
        need_matrix(c, w, w->node - backward, backward);
        cross_matrix(w->arriving, w->message, loaded_matrix(c, w->node - backward), c->D, backward,
                     size.P);
    } else if (size.fixed) {
        product_row(&p, 0, (int)(size.P / RP_W), 1);
    } else {
        cross_plainly(c, w, backward);
    }
    w->node += backward ? -1 : 1;
}

RP_INLINE void weigh_row(double *out, const double *row, const double *likelihoods, int64_t P) {
    RP_UNROLL_BY_FOUR for (int64_t j = 0; j < P; j += RP_W)
        v_store(out + j, v_mul(v_load(row + j), v_load(likelihoods + j)));
}

/* out = each of the rows times one row of likelihoods. */
RP_NOINLINE void weigh_rows(double *out, const double *rows, const double *likelihoods,
                            int64_t count, int64_t P) {
    int64_t at = 0;
    for (; at + 4 * P <= count * P; at += 4 * P)
        for (int64_t j = 0; j < P; j += RP_W) {
            const vd likelihood = v_load(likelihoods + j);
            RP_UNROLL for (int r = 0; r < 4; r++)
                v_store(out + at + j + r * P, v_mul(v_load(rows + at + j + r * P), likelihood));
        }
    for (; at < count * P; at += P) weigh_row(out + at, rows + at, likelihoods, P);
}

/* The walker's message, kept at `out`, becomes w->arriving times its node's likelihoods. */
RP_INLINE void apply_likelihoods(const plain_walk *c, walker *w, double *out,
                                 const double *likelihoods, const shape size) {
    const int64_t end = size.count * size.P;
    const double *arriving = w->arriving;
    if (size.fixed) {
        RP_UNROLL for (int64_t j = 0; j < size.P; j += RP_W)
            v_store(out + j, v_mul(v_load(arriving + j), v_load(likelihoods + j)));
    } else {
        weigh_rows(out, arriving, likelihoods, size.count, size.P);
    }
    if (!(w->node & c->rescale_mask)) {
        if (c->checked && !has_fair_shares(arriving, c->count, c->D)) w->doubtful = 1;
        w->exponent +=
            size.fixed && size.P <= 2 * RP_W ? rescale_inline(out, end) : rescale_plain(out, end);
        w->normaliser = 0;
    }
    w->message = out;
    /* Invalid evidence leaves no state, and a result that is not used. */
    if (!size.fixed && c->least_live > 0) {
        w->live = list_live(w->sources, likelihoods, size.P, c->least_live);
        if (!w->live) w->live = c->D;
    }
}

/* The message of each step goes `stride` after that of the last, from `kept` on. */
RP_INLINE void walk_nodes(const plain_walk *given, walker *moving, const double *likelihoods,
                          double *kept, int64_t stride, int64_t steps, int backward,
                          const shape size) {
    const plain_walk c = *given;
    walker w = *moving;
    const int64_t first = backward ? w.node - steps : w.node + 1;
    for (int64_t step = 0; step < steps; step++, kept += stride) {
        step_on(&c, &w, backward, size);
        apply_likelihoods(&c, &w, kept, likelihoods + (w.node - first) * size.P, size);
    }
    *moving = w;
}

/* out[count][D] = rows[count][P], each scaled to sum to one. */
RP_NOINLINE void store_normalised(double *out, const double *rows, int64_t count, int64_t D) {
    const int64_t P = padded(D);
    for (; count > 0; count--, rows += P, out += D) {
        vd sum = v_load(rows);
        for (int64_t j = RP_W; j < P; j += RP_W) sum = v_add(sum, v_load(rows + j));
        const vd factor = v_set(1 / v_total(sum));
        for (int64_t j = 0; j < P; j += RP_W)
            store_part(out, D, j, v_min(v_mul(v_load(rows + j), factor), v_set(1)));
    }
}

/* Walk on over `steps` edges; `nats` is as for load_likelihoods. A single forward row can leave its
 * messages in filtered[node][D]. */
static int walk_plainly(rp_run *run, row_scratch *s, const plain_walk *c, walker *w, int64_t steps,
                        int backward, rp_sum *nats, double *filtered) {
    const int64_t most = c->count * c->D < 4096 ? LOADED_NODES : 1; /* between looks for Ctrl-C */
    double *kept = filtered ? s->messages : w->own;
    for (int64_t now; steps > 0 && !w->doubtful; steps -= now) {
        now = RP_MIN(steps, most);
        load_likelihoods(s->likelihoods, c->ring, backward ? w->node - now : w->node + 1, now,
                         backward, nats);
        WITH_SHAPE(is_simple(c), 0, c->count, s->P,
                   walk_nodes(c, w, s->likelihoods, kept, filtered ? s->P : 0, now, backward, size))
        if (filtered) store_normalised(filtered + (w->node - now + 1) * c->D, kept, now, c->D);
        RP_TRY(rp_tick(run, now * plain_step_cost(c->D, c->count, w->live)));
    }
    return RP_OK;
}

#endif

/* Forward and backward passes on wide rows: always right, and what every other way falls back on.
 *
 * A term is a chain from an arrival message to a departure message. On a route round the ring both
 * are at the cut. On an open route they are at the first and the last node. */
#ifndef RP_DISCRETE_ROWS_WIDE_CHAIN_H
#define RP_DISCRETE_ROWS_WIDE_CHAIN_H

#include "block.h"
#include "live.h"

typedef struct wide_route {
    int64_t cut; /* the first node */
    int open;    /* the closing edge is not crossed, and departures lack their node's evidence */
    int skips_evidence; /* arrivals have theirs already */
    int skips_marginal; /* that of the last node is not written */
} wide_route;

/* Forward messages are kept a segment at a time, and replayed from checkpoints on the way back. */
typedef struct history {
    double *rows, *checkpoints;
    double *shifts, *checkpoint_shifts; /* of each of those, as in row_scratch */
    int64_t capacity;                   /* of `rows` */
    double *arrivals, *departures;      /* the terms now walking, a block each */
    double *backward;                   /* a block */
    double *sums;                       /* D x P, for pairs */
    int64_t *live;
    /* The walk in progress. */
    wide_route route;
    int64_t count, span, segment;
} history;

static void take_history(history *h, rp_arena *arena, const row_scratch *s, int64_t longest,
                         int keep, int pairs) {
    const int64_t affordable = HISTORY_BYTES / (16 * s->P * s->block);
    const int64_t span = RP_MIN(longest, RP_MAX(affordable, (int64_t)sqrt((double)longest) + 1));
    h->capacity = keep ? span * s->block : 0;
    const int64_t checkpoints = keep ? rp_ceil_div(longest, span) * s->block : 0;
    h->checkpoints = take_rows(arena, checkpoints, s->D);
    h->checkpoint_shifts = take_doubles(arena, checkpoints);
    h->shifts = take_doubles(arena, h->capacity);
    h->arrivals = take_rows(arena, s->block, s->D);
    h->departures = take_rows(arena, s->block, s->D);
    h->backward = take_rows(arena, s->block, s->D);
    h->sums = take_doubles(arena, pairs ? (s->D + 2 * s->block) * s->P : 0);
    h->live = (int64_t *)take(arena, s->D, sizeof(int64_t));
    h->rows = take_rows(arena, h->capacity, s->D); /* last, so that a caller can extend it */
}

RP_INLINE int64_t node_after(const ring *r, int64_t cut, int64_t steps) {
    return cut + steps < r->n ? cut + steps : cut + steps - r->n;
}

static int walk_segment(rp_run *run, row_scratch *s, history *h, const ring *r, int64_t segment,
                        int keep) {
    const int64_t first = segment * h->span, steps = RP_MIN(h->span, r->n - first);
    for (int64_t t = 0; t < steps; t++) {
        const int64_t node = node_after(r, h->route.cut, first + t);
        double *rows = keep ? nth_row(s, h->rows, t * h->count) : s->leaving;
        if (h->route.skips_evidence && !node) copy_rows(s, rows, s->arriving, h->count);
        else RP_TRY(apply_evidence(s, rows, r, node, h->count));
        for (int64_t i = 0; keep && i < h->count; i++) h->shifts[t * h->count + i] = s->shifts[i];
        if (h->route.open && node == r->n - 1) copy_rows(s, s->arriving, rows, h->count);
        else RP_TRY(cross_edge(run, s, rows, r, node, 0, h->count));
    }
    h->segment = segment;
    return RP_OK;
}

/* Walk `count` terms along a route, leaving their last messages in s->arriving. Their weights are
 * exp(s->nats) times `weights`. */
static int walk_forward(rp_run *run, row_scratch *s, history *h, const ring *r, wide_route route,
                        int64_t count, int keep, rp_wide *weights) {
    h->route = route;
    h->count = count;
    h->span = keep ? h->capacity / count : r->n;
    reset_scales(s);
    copy_rows(s, s->arriving, h->arrivals, count);
    for (int64_t segment = 0; segment * h->span < r->n; segment++) {
        if (keep) {
            copy_rows(s, nth_row(s, h->checkpoints, segment * count), s->arriving, count);
            memcpy(h->checkpoint_shifts + segment * count, s->shifts,
                   (size_t)count * sizeof(double));
        }
        RP_TRY(walk_segment(run, s, h, r, segment, keep && (segment + 1) * h->span >= r->n));
    }
    for (int64_t i = 0; i < count; i++) {
        const double *departure = nth_row(s, h->departures, i);
        const rp_wide loop = row_dot(s->terms, nth_row(s, s->arriving, i), departure, s->P);
        const rp_wide overlap =
            route.open ? rp_wide_one()
                       : row_dot(s->terms, nth_row(s, h->arrivals, i), departure, s->P);
        weights[i] = is_zero(loop) || is_zero(overlap)
                         ? rp_wide_zero()
                         : rp_wide_of(loop.mantissa / overlap.mantissa,
                                      loop.exponent - overlap.exponent + s->shifts[i]);
    }
    return RP_OK;
}

/* The forward messages, evidence included, `steps` after the cut; ask in falling order. A replay
 * uses s->arriving and the scales. */
static inline int recall(rp_run *run, row_scratch *s, history *h, const ring *r, int64_t steps,
                         double **rows) {
    *rows = h->rows;
    if (steps < h->segment * h->span) {
        copy_rows(s, s->arriving, nth_row(s, h->checkpoints, (h->segment - 1) * h->count),
                  h->count);
        memcpy(s->shifts, h->checkpoint_shifts + (h->segment - 1) * h->count,
               (size_t)h->count * sizeof(double));
        RP_TRY(walk_segment(run, s, h, r, h->segment - 1, 1));
    }
    *rows = nth_row(s, *rows, (steps - h->segment * h->span) * h->count);
    return RP_OK;
}

/* pairs[i][j] += sum over terms of marginal[i] * edge[i][j] * departing[j] / arriving[i], where
 * arriving = edge * departing is in s->arriving, and s->plain and s->terms hold the departing
 * messages and the marginals as plain numbers. */
static void add_pairs(double *pairs, row_scratch *s, history *h, const edge *e, double *departing,
                      int64_t count) {
    const int64_t D = s->D, P = s->P;
    double *factors = h->sums + D * P, *ratios = factors + s->block * P;
    for (int64_t t = 0; t < count; t++) {
        const double *arriving = nth_row(s, s->arriving, t), *marginal = s->terms + t * P;
        unsigned out_of_range = 0;
        for (int64_t i = 0; i < P; i += RP_W) {
            const wide_lanes sum = row_load(arriving, P, i);
            const vm in_range = v_le(v_set(RP_TRUSTED_EXPONENT), sum.exponent);
            const vd divisor = v_select(in_range, v_flatten(sum.mantissa, sum.exponent), v_set(1));
            const vd share = v_load(marginal + i);
            v_store(ratios + i, v_select(in_range, v_div(share, divisor), v_zero()));
            out_of_range |= m_bits(v_lt(v_zero(), share)) & ~m_bits(in_range);
        }
        for (int64_t i = 0; i < D; i++) factors[i * count + t] = ratios[i];
        for (int64_t i = 0; out_of_range && i < D; i++) {
            if (!(marginal[i] > 0) || arriving[P + i] >= RP_TRUSTED_EXPONENT) continue;
            for (int64_t j = 0; j < D; j += RP_W) {
                const wide_lanes x = edge_lanes(e, P, i, j),
                                 y = row_load(nth_row(s, departing, t), P, j);
                const vd exponent = v_sub(v_add(x.exponent, y.exponent), v_set(arriving[P + i]));
                const vd mantissa =
                    v_mul(v_mul(x.mantissa, y.mantissa), v_set(marginal[i] / arriving[i]));
                const vd pair = v_flatten(mantissa, v_min(exponent, v_set(1000)));
                store_part(pairs + i * D, D, j, v_add(load_part(pairs + i * D, D, j, 0), pair));
            }
        }
    }
    const product p = {h->sums, factors, s->plain, P, count, 1, P, count, NULL};
    multiply(&p, D, P);
    for (int64_t i = 0; i < D; i++)
        for (int64_t j = 0; j < D; j += RP_W) {
            const vd pair =
                v_mul(v_load(h->sums + i * P + j), v_load(e->plain + i * e->stride + j));
            store_part(pairs + i * D, D, j, v_add(load_part(pairs + i * D, D, j, 0), pair));
        }
}

/* values *= factor, where a factor of zero also clears what was never written. */
static void rescale(double *values, int64_t count, double factor) {
    for (int64_t j = 0; j < count; j += RP_W)
        store_part(values, count, j,
                   factor > 0 ? v_mul(load_part(values, count, j, 0), v_set(factor)) : v_zero());
}

/* logs[D] = log(kept * exp(logs) + the sum over terms of factors * forward * s->arriving). */
static void add_log_marginal(double *logs, row_scratch *s, double *forward, const rp_wide *factors,
                             int64_t count, rp_wide kept) {
    const vd log_kept = v_set(rp_wide_log(kept));
    for (int64_t j = 0; j < s->D; j += RP_W) {
        wide_lanes sum =
            v_exp_wide(is_zero(kept) ? log_kept : v_add(load_part(logs, s->D, j, 0), log_kept));
        for (int64_t t = 0; t < count; t++) {
            const wide_lanes factor = {v_set(factors[t].mantissa), v_set(factors[t].exponent)};
            const wide_lanes both = v_mul_wide(row_load(nth_row(s, forward, t), s->P, j),
                                               row_load(nth_row(s, s->arriving, t), s->P, j));
            sum = v_add_wide(sum, v_mul_wide(both, factor));
        }
        store_part(logs, s->D, j, v_min(v_log_wide(sum), v_zero()));
    }
}

/* marginal[D] = kept * marginal + the sum of the `count` rows of s->terms. */
static void add_marginal(double *marginal, const row_scratch *s, int64_t count, double kept) {
    for (int64_t j = 0; j < s->D; j += RP_W) {
        vd sum = kept > 0 ? v_mul(load_part(marginal, s->D, j, 0), v_set(kept)) : v_zero();
        for (int64_t t = 0; t < count; t++) sum = v_add(sum, v_load(s->terms + t * s->P + j));
        store_part(marginal, s->D, j, v_min(sum, v_set(1)));
    }
}

RP_INLINE double as_double(rp_wide x) { return x.mantissa * rp_two_to(x.exponent); }

/* out = kept * out + the sum of the walking terms' posteriors, each times its share. Their first
 * backward messages are left in s->arriving. */
static int walk_backward(rp_run *run, row_scratch *s, history *h, const ring *r,
                         const rp_wide *shares, rp_wide kept, const ring_output *out) {
    const int64_t D = s->D, P = s->P, count = h->count;
    rp_wide factors[MOST_ROWS];
    if (out->pair_counts) rescale(out->pair_counts, D * D, as_double(kept));
    copy_rows(s, h->backward, h->departures, count);
    for (int64_t steps = r->n - 1; steps >= 0; steps--) {
        const int64_t node = node_after(r, h->route.cut, steps);
        const int at_end = h->route.open && node == r->n - 1;
        double *forward;
        RP_TRY(recall(run, s, h, r, steps, &forward));
        if (at_end) copy_rows(s, s->arriving, h->backward, count);
        else RP_TRY(cross_edge(run, s, h->backward, r, node, 1, count));
        for (int64_t t = 0; t < count; t++) {
            double *terms = s->terms + t * P;
            const rp_wide total =
                row_dot(terms, nth_row(s, forward, t), nth_row(s, s->arriving, t), P);
            const vd factor = v_set(is_zero(total) ? 0 : as_double(shares[t]) / total.mantissa);
            for (int64_t j = 0; j < P; j += RP_W)
                v_store(terms + j, v_mul(v_load(terms + j), factor));
            if (out->log_marginals) factors[t] = rp_wide_mul(shares[t], rp_wide_inverse(total));
        }
        if (!(at_end && h->route.skips_marginal))
            add_marginal(out->marginals + node * D, s, count, as_double(kept));
        if (out->log_marginals)
            add_log_marginal(out->log_marginals + node * D, s, forward, factors, count, kept);
        double *pairs = at_end ? NULL : pair_or_counts(out, r, node);
        if (pairs && out->pair_marginals) rescale(pairs, D * D, as_double(kept));
        if (pairs) add_pairs(pairs, s, h, edge_at(&s->edges, r, node, 0), h->backward, count);
        RP_TRY(apply_evidence(s, h->backward, r, node, count));
    }
    return RP_OK;
}

/* Add the terms in h->arrivals and h->departures to a running total, and to the output. */
static int add_terms(rp_run *run, row_scratch *s, history *h, const ring *r, wide_route route,
                     int64_t count, const ring_output *out, rp_wide *total, double *log_partition) {
    rp_wide shares[MOST_ROWS], added = rp_wide_zero();
    RP_TRY(walk_forward(run, s, h, r, route, count, out->marginals != NULL, shares));
    for (int64_t i = 0; i < count; i++) added = rp_wide_add(added, shares[i]);
    if (is_zero(added)) return RP_OK;
    const rp_wide before = *total, factor = rp_wide_inverse(*total = rp_wide_add(before, added));
    *log_partition = rp_sum_value(s->nats) + rp_wide_log(*total);
    for (int64_t i = 0; i < count; i++) shares[i] = rp_wide_mul(shares[i], factor);
    const int negligible = r->prunes && rp_wide_ratio(added, *total) < RP_NEGLIGIBLE * 0x1p-24;
    if (!out->marginals || negligible) return RP_OK;
    return walk_backward(run, s, h, r, shares, rp_wide_mul(before, factor), out);
}

/* One term for each of the states, which arrives and departs there. */
static void indicate_terms(row_scratch *s, history *h, const int64_t *states, int64_t count) {
    for (int64_t i = 0; i < count; i++)
        row_indicator(nth_row(s, h->arrivals, i), s->P, states[i], states[i] + 1);
    copy_rows(s, h->departures, h->arrivals, count);
}

#endif

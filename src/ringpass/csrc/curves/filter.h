/* A Kalman filter over one piece in each lane, given the piece's first state. Follows a back end.
 *
 * The noise of the p-th difference has unit variance. The state's error is L e, with independent
 * components e and a unit lower triangle L. Observing the value then changes only the variance of
 * e[0], and no variance is ever subtracted from another, so long gaps and uneven weights cost no
 * digits. */
#include "lanes.h"

/* Stands for a variance or weight of zero, and spares a test for 0 / 0. */
#define NEGLIGIBLE 1e-280
/* An effect of the first state on a later one that is no more than rounding leaves. */
#define FORGOTTEN 0x1p-48

typedef struct filter_state {
    RP_FILTER_FIELDS(vd);
} filter_state;

/* entries (t, 1) = 0, with a weight */
typedef struct equation {
    vd entries[RP_COLUMNS], weight;
} equation;

/* Gentleman's rotations, which need no square root, take the equations into the triangle. Each
 * waits on the last, so an equation moves one row down for each node: queue[i] is due at row i. */
RP_INLINE void advance_equations(filter_state *f, const int p, equation *queue) {
    EACH(step, p) {
        const int i = p - 1 - step;
        const equation *in = queue + i;
        equation *out = queue + i + 1;
        const vd pull = v_mul(in->weight, in->entries[i]);
        const vd total = v_fma(pull, in->entries[i], f->weights[i]);
        const vd reciprocal = v_reciprocal(total);
        const vd cosine = v_mul(f->weights[i], reciprocal), sine = v_mul(pull, reciprocal);
        f->weights[i] = total;
        out->weight = v_mul(in->weight, cosine);
        EACH(j, p + 1)
            if (j > i) {
                out->entries[j] = v_fnma(in->entries[i], f->upper[i][j], in->entries[j]);
                f->upper[i][j] = v_fma(cosine, f->upper[i][j], v_mul(sine, in->entries[j]));
            }
    }
    f->minimum =
        v_fma(v_mul(queue[p].weight, queue[p].entries[p]), queue[p].entries[p], f->minimum);
    queue[0].weight = v_zero();
}

/* Add component i + 1 of the state to component i, and turn (a, b) = (e[i], e[i + 1]) into the
 * independent (a', b') that keep L triangular: a = own a' - b', and b = other a' + slope b'.
 * The variance of e[0] is still to be divided by `divisor`, so that two divisions can overlap. */
RP_INLINE void integrate(filter_state *f, const int p, const int i, vd divisor, vd *turn) {
    const vd variance = f->variances[i], next = f->variances[i + 1];
    const vd slope = v_add(v_set(1.0), f->lower[i + 1][i]);
    const vd spread = v_fma(f->lower[i + 1][i], variance, variance);
    const vd rest = i ? next : v_mul(next, divisor), total = v_fma(slope, spread, rest);
    const vd reciprocal = v_div(v_set(1.0), total); /* the next node waits for this one */
    const vd own = v_mul(spread, reciprocal), other = v_mul(rest, reciprocal);
    f->variances[i + 1] = v_mul(v_mul(variance, next), reciprocal);
    f->variances[i] = total;
    EACH(c, i) f->lower[i][c] = v_add(f->lower[i][c], f->lower[i + 1][c]);
    f->lower[i + 1][i] = v_mul(v_fma(f->lower[i + 1][i], spread, rest), reciprocal);
    EACH(r, p)
        if (r > i + 1) {
            const vd a = f->lower[r][i], b = f->lower[r][i + 1];
            f->lower[r][i] = v_fma(a, own, v_mul(b, other));
            f->lower[r][i + 1] = v_sub(v_mul(b, slope), a);
        }
    turn[SLOPE] = slope;
    turn[OWN] = own;
    turn[OTHER] = other;
}

/* Observe a node and step to the next. SHARE is the part of the innovation that stays as the
 * residual, and the gains are what the rest does to each component. */
RP_INLINE void advance_covariance(filter_state *f, const int p, vd weight, vd *node, vd *gains) {
    const vd odds = v_mul(weight, f->variances[0]);
    const vd divisor = v_fma(weight, f->variances[0], v_set(1.0)), share = v_reciprocal(divisor);
    EACH(i, p) gains[i] = f->lower[i][0];
    EACH(i, p - 1) integrate(f, p, i, divisor, node + turn_at(p, i));
    f->variances[0] = v_mul(f->variances[0], share);
    node[LAST_VARIANCE] = f->variances[p - 1];
    f->variances[p - 1] = v_add(f->variances[p - 1], v_set(1.0));
    node[SHARE] = share;
    node[GAIN] = v_mul(odds, share);
    EACH(i, p) gains[i] = i ? v_mul(node[GAIN], gains[i]) : node[GAIN];
}

/* Gives the innovation. */
RP_INLINE vd advance_mean(vd *mean, const int p, vd y, const vd *gains) {
    const vd innovation = v_sub(y, mean[0]);
    EACH(i, p) mean[i] = v_fma(gains[i], innovation, mean[i]);
    EACH(i, p - 1) mean[i] = v_add(mean[i], mean[i + 1]);
    return innovation;
}

/* What column j < p is told at each observed node, and so what its mean tends to. */
RP_INLINE vd limit_of(int j, int i) { return v_set(j == 0 && i == 0 ? -1.0 : 0.0); }

RP_INLINE int has_forgotten(const filter_state *f, const int p) {
    vd trace = v_zero();
    EACH(j, p)
        EACH(i, p) trace = v_add(trace, v_abs(v_sub(f->means[j][i], limit_of(j, i))));
    return m_all(v_lt(trace, v_set(FORGOTTEN)));
}

/* Memory is fetched for the next group while the arithmetic waits on its divisions. */
typedef struct upcoming {
    const double *y, *weights, *values;
} upcoming;

RP_INLINE void fetch_ahead(upcoming next, int64_t k) {
    rp_prefetch(next.y, k * RP_W);
    rp_prefetch(next.weights, k * RP_W);
    rp_prefetch(next.values, k * RP_W);
}

/* Gives the node by which every lane has forgotten its first state, or else the length. */
RP_INLINE int64_t filter_tied(filter_state *f, const int p, tile t, int64_t length, upcoming next) {
    equation queue[RP_COLUMNS];
    int64_t k = 0;
    EACH(i, p) {
        queue[i].weight = v_zero();
        EACH(j, p + 1) queue[i].entries[j] = v_zero();
    }
    for (; k < length && (k % 16 || !has_forgotten(f, p)); k++) {
        vd *node = t.nodes + k * node_size(p), gains[RP_HIGHEST_ORDER];
        fetch_ahead(next, k);
        advance_covariance(f, p, t.weights[k], node, gains);
        advance_equations(f, p, queue);
        queue->weight = v_mul(t.weights[k], node[SHARE]);
        EACH(j, p + 1) {
            queue->entries[j] =
                advance_mean(f->means[j], p, j < p ? limit_of(j, 0) : t.y[k], gains);
            node[INNOVATIONS + j] = queue->entries[j];
        }
    }
    EACH(i, p) advance_equations(f, p, queue);
    return k;
}

RP_INLINE void filter_nodes(rp_curve_group *group, const int p, filter_state *last) {
    const tile t = tile_of(group);
    const int64_t length = group->length;
    const rp_curve_piece *front = group->pieces[0], *back = group->pieces[group->used - 1];
    const upcoming next = {back->y + length, back->weights + length,
                           front->values ? front->values : front->y};
    filter_state f;
    EACH(i, RP_HIGHEST_ORDER) {
        EACH(j, RP_COLUMNS) f.means[j][i] = v_set(i == j && i > 0 && i < p);
        EACH(j, RP_COLUMNS) f.upper[i][j] = v_zero();
        EACH(j, RP_HIGHEST_ORDER) f.lower[i][j] = v_zero();
        f.variances[i] = f.weights[i] = v_set(NEGLIGIBLE);
    }
    f.minimum = f.log_determinant = v_zero();
    const int64_t tied = group->tied = filter_tied(&f, p, t, length, next);
    if (tied < length)
        EACH(j, p)
            EACH(i, p) f.means[j][i] = limit_of(j, i);
    for (int64_t k = tied; k < length; k++) {
        vd *node = t.nodes + k * node_size(p), gains[RP_HIGHEST_ORDER];
        fetch_ahead(next, k);
        advance_covariance(&f, p, t.weights[k], node, gains);
        const vd innovation = advance_mean(f.means[p], p, t.y[k], gains);
        node[INNOVATIONS + p] = innovation;
        const vd pull = v_mul(v_mul(t.weights[k], node[SHARE]), innovation);
        f.minimum = v_fma(pull, innovation, f.minimum);
    }
    *last = f;
}

static vd log_of_shares(const rp_curve_group *group) {
    const vd *nodes = tile_of(group).nodes;
    const int size = node_size(group->order);
    vd mantissa = v_set(1.0), exponent = v_zero();
    for (int64_t k = 0; k < group->length; k++) {
        const vd product = v_mul(mantissa, nodes[k * size + SHARE]);
        exponent = v_add(exponent, v_exponent(product));
        mantissa = v_mantissa(product);
    }
    return v_fma(exponent, v_set(RP_LN2), v_log(mantissa));
}

static void filter(rp_curve_group *group) {
    enum { FIELDS = sizeof(rp_filtered) / sizeof(double) };
    filter_state f;
    load_tile(group);
    switch (group->order) {
    case 1: filter_nodes(group, 1, &f); break;
    case 2: filter_nodes(group, 2, &f); break;
    default: filter_nodes(group, 3, &f);
    }
    if (group->with_determinant) f.log_determinant = v_sub(v_zero(), log_of_shares(group));
    for (int l = 0; l < group->used; l++) {
        char *to = (char *)&group->pieces[l]->filtered;
        const char *from = (const char *)&f + l * sizeof(double);
        for (int i = 0; i < FIELDS; i++)
            memcpy(to + i * sizeof(double), from + i * sizeof(vd), sizeof(double));
    }
}

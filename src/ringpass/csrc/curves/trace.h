/* Back over a filtered piece from its two ends, undoing each of the filter's steps on the
 * independent components e of its error. Follows a back end. */
#include "filter.h"

/* What is left of the last component once the noise is taken out; also the noise's variance. */
RP_INLINE vd shrinkage(const vd *node) {
    return v_div(node[LAST_VARIANCE], v_add(node[LAST_VARIANCE], v_set(1.0)));
}

RP_INLINE void turn_back(const vd *turn, vd *a, vd *b) {
    const vd first = v_sub(v_mul(turn[OWN], *a), *b);
    *b = v_fma(turn[OTHER], *a, v_mul(turn[SLOPE], *b));
    *a = first;
}

/* Source 0 gives the values. Each other adds the square of its effect to the variances. */
RP_INLINE void trace_source(const rp_curve_group *group, const int p, int source, const int error) {
    const tile t = tile_of(group);
    const int64_t tied = group->tied;
    vd first[RP_HIGHEST_ORDER], e[RP_HIGHEST_ORDER];
    EACH(i, p) {
        GATHER(first[i], group, ends[source].first[i]);
        GATHER(e[i], group, ends[source].last[i]);
    }
    for (int64_t k = group->length - 1; k >= 0; k--) {
        const vd *node = t.nodes + k * node_size(p);
        vd innovation = error ? v_zero() : node[INNOVATIONS + p];
        if (k < tied)
            EACH(j, p) innovation = v_fma(first[j], node[INNOVATIONS + j], innovation);
        e[p - 1] = v_mul(e[p - 1], shrinkage(node));
        EACH(i, p - 1) turn_back(node + turn_at(p, p - 2 - i), &e[p - 2 - i], &e[p - 1 - i]);
        const vd change = v_fnma(node[SHARE], innovation, e[0]);
        if (error) t.variances[k] = v_fma(change, change, t.variances[k]);
        else t.y[k] = v_add(t.y[k], change);
        e[0] = v_fma(node[GAIN], innovation, e[0]);
    }
}

/* The variances that remain when both ends are known. */
RP_INLINE void trace_noise(const rp_curve_group *group, const int p) {
    const tile t = tile_of(group);
    vd c[RP_HIGHEST_ORDER][RP_HIGHEST_ORDER];
    EACH(i, p)
        EACH(j, p) c[i][j] = v_zero();
    for (int64_t k = group->length - 1; k >= 0; k--) {
        const vd *node = t.nodes + k * node_size(p), shrink = shrinkage(node);
        EACH(j, p) c[p - 1][j] = v_mul(c[p - 1][j], shrink);
        EACH(j, p) c[j][p - 1] = v_mul(c[j][p - 1], shrink);
        c[p - 1][p - 1] = v_add(c[p - 1][p - 1], shrink);
        EACH(step, p - 1) {
            const int i = p - 2 - step;
            EACH(j, p) turn_back(node + turn_at(p, i), &c[i][j], &c[i + 1][j]);
            EACH(j, p) turn_back(node + turn_at(p, i), &c[j][i], &c[j][i + 1]);
        }
        t.variances[k] = c[0][0];
    }
}

RP_INLINE void trace_nodes(const rp_curve_group *group, const int p) {
    trace_source(group, p, 0, 0);
    if (group->sources) trace_noise(group, p);
    for (int source = 1; source <= group->sources; source++) trace_source(group, p, source, 1);
}

static void trace(const rp_curve_group *group) {
    const tile t = tile_of(group);
    double *targets[RP_W];
    vd scale, level, stiffness;
    switch (group->order) {
    case 1: trace_nodes(group, 1); break;
    case 2: trace_nodes(group, 2); break;
    default: trace_nodes(group, 3);
    }
    GATHER(scale, group, survey.scale);
    GATHER(level, group, survey.level);
    EACH(l, RP_W) targets[l] = piece_in(group, l)->values;
    store_lanes(group, t.y, v_mul(level, scale), v_div(v_set(1.0), scale), targets);
    if (!group->sources) return;
    /* A first state's rounding can exceed the variance of a very heavy observation among the first
     * p nodes. That variance bounds the true one, and all but equals it there. */
    for (int64_t k = 0; k < RP_MIN(group->order, group->length); k++)
        t.variances[k] = v_min(t.variances[k], v_div(v_set(1.0), t.weights[k]));
    GATHER(stiffness, group, stiffness);
    EACH(l, RP_W) targets[l] = piece_in(group, l)->variances;
    store_lanes(group, t.variances, v_zero(), v_div(v_set(1.0), stiffness), targets);
}

const rp_curves_table RP_NAME(rp_curves) = {RP_W, survey, filter, trace};

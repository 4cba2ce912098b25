/* Reading a tile: its edges, and its observations as independent rows. */
#ifndef RP_DYNAMICS_OBSERVE_H
#define RP_DYNAMICS_OBSERVE_H

#include "../common/tolerances.h"
#include "lanes.h"

/* The weight of an observation, which is zero if it is missing and -1 if it is exact. Its variance
 * goes into the determinant. */
RP_INLINE vd weigh(const rp_dynamics_job *job, int64_t i, vm seen, vd variance,
                   product *determinant, vd *seen_count) {
    const int exact = job->exact;
    const double least = job->floors ? job->floors[i] : 0;
    const vd one = v_set(1);
    variance = v_select(seen, variance, one);
    if (exact)
        variance = v_select(v_le(variance, v_zero()), v_set(least > 0 ? least : -1), variance);
    multiply(determinant, exact ? v_abs(variance) : variance);
    *seen_count = v_add(*seen_count, one_if(seen));
    return v_select(seen, v_div(one, variance), v_zero());
}

/* Factor the noise of the components that are seen as L D L', and form L^-1 H. */
static void whiten(worker *w, const vd *y, const vd *noise, const vd *matrix) {
    const int64_t d = w->d, m = w->job->m;
    vd *scaled = w->all_seen, *inverses = w->variances + m;
    EACH(i, 0, m) {
        const vm seen = v_eq(y[i], y[i]);
        vd *lower = w->lower + i * m;
        EACH(j, 0, i) {
            const vd entry = v_select(m_and(seen, v_eq(y[j], y[j])), noise[i * m + j], v_zero());
            scaled[j] = dot_any(entry, 1, scaled, w->lower + j * m, 1, j);
            lower[j] = v_mul(scaled[j], inverses[j]);
        }
        const vd own = v_select(seen, noise[i * m + i], v_set(1));
        const vd left = dot_any(own, 1, scaled, lower, 1, i);
        const vm explained = v_le(left, v_mul(own, v_set(w->job->exact ? RP_OVEREXPLAINED : 0)));
        w->variances[i] = v_select(explained, v_zero(), left);
        inverses[i] = v_select(explained, v_zero(), v_div(v_set(1), left));
        vd *row = w->whitened + i * d;
        if (w->job->exact)
            mix_carefully(explained, row, matrix + i * d, 1, lower, i, w->whitened, d, 1, d);
        else combine_any(row, matrix + i * d, 1, lower, i, w->whitened, d, 1, d);
    }
}

static void decorrelate(worker *w, tile *t, strip y, strip noise, product *determinant, vd *seen) {
    const int64_t d = w->d, m = t->m;
    const int same = !noise.step && !t->matrix.step, exact = w->job->exact;
    EACH(k, 0, t->count) {
        const vd *given = y.at + k * y.step;
        vd *values = w->values + k * m, total = v_zero();
        EACH(i, 0, m) total = v_add(total, given[i]);
        const int all_seen = same && m_all(v_eq(total, total));
        if (!(all_seen && w->whitened_all_seen))
            whiten(w, given, noise.at + k * noise.step, t->matrix.at + k * t->matrix.step);
        w->whitened_all_seen = all_seen;
        copy(w->matrices + k * m * d, w->whitened, m * d);
        EACH(i, 0, m) {
            const vm here = v_eq(given[i], given[i]);
            const vd value = v_select(here, given[i], v_zero());
            values[i] = dot_any(value, 1, w->lower + i * m, values, 1, i);
            if (exact) { /* a repeat within the node, which has no other size to be judged by */
                const vm agrees = v_le(v_abs(values[i]), v_mul(v_abs(value), v_set(RP_CONSISTENT)));
                const vm repeats =
                    m_and(is_void(w->whitened + i * d, d), v_eq(w->variances[i], v_zero()));
                values[i] = v_select(m_and(repeats, agrees), v_zero(), values[i]);
            }
            w->weights[k * m + i] = weigh(w->job, i, here, w->variances[i], determinant, seen);
        }
    }
    t->matrix = (strip){w->matrices, m * d};
}

/* Whether nothing is missing. */
static int is_complete(const vd *y, int64_t count) {
    vm seen = in_all_lanes(1);
    EACH(i, 0, count) seen = m_and(seen, v_eq(y[i], y[i]));
    return m_all(seen);
}

/* A complete tile under constant noise has the same weights and the same matrix at every node. */
static void read_uniform(worker *w, tile *t, strip y, const vd *noise, vd *volume) {
    const int64_t m = t->m;
    product determinant = empty_product();
    vd seen = v_zero();
    t->values = y, t->weights = (strip){w->weights, 0};
    if (!w->job->independent) {
        if (!w->whitened_all_seen) whiten(w, y.at, noise, t->matrix.at);
        w->whitened_all_seen = 1;
        EACH(k, 0, t->count)
            EACH(i, 0, m)
                w->values[k * m + i] =
                    dot_any(y.at[k * y.step + i], 1, w->lower + i * m, w->values + k * m, 1, i);
        t->matrix.at = w->whitened, t->values = (strip){w->values, m}, noise = w->variances;
    }
    EACH(i, 0, m) w->weights[i] = weigh(w->job, i, in_all_lanes(1), noise[i], &determinant, &seen);
    *volume = v_fma(v_fma(seen, v_set(LOG_TWO_PI), logarithm(&determinant)),
                    v_set((double)t->count), *volume);
}

/* Read `count` nodes from position `at` on. Their variances are tallied in `message`. */
static tile read_tile(worker *w, int64_t at, int64_t count, vd *message) {
    const rp_dynamics_job *job = w->job;
    const int64_t m = job->m;
    tile t = {.count = count, .m = m, .matrix = {w->streams[MATRIX].fixed, 0}};
    t.transition = read_edges(w, TRANSITION, at, count), t.root = read_edges(w, ROOT, at, count);
    t.offset = read_edges(w, OFFSET, at, count), t.loading = read_edges(w, LOADING, at, count);
    if (!job->y.data) { /* a row without weight still keeps the triangle's scale in range */
        t.values = t.weights = (strip){w->zeros, 0};
        return t;
    }
    if (job->matrix.data) t.matrix = read_nodes(w, w->streams + MATRIX, at, count);
    const strip y = read_nodes(w, w->streams + Y, at, count);
    const strip noise = read_nodes(w, w->streams + NOISE, at, count);
    for (int64_t k = 0; k < count && at + k < w->padded; k++)
        EACH(i, k * m, k * m + m)
            w->streams[Y].buffer[i] = v_select(is_padding(w, at + k), v_set(NAN), y.at[i]);

    product determinant = empty_product();
    vd seen = v_zero(), *volume = message + TALLIES(w->d) + VOLUME;
    if (!job->exact && !noise.step && !t.matrix.step && is_complete(y.at, count * m)) {
        read_uniform(w, &t, y, noise.at, volume);
        return t;
    }
    if (!job->independent) {
        decorrelate(w, &t, y, noise, &determinant, &seen);
    } else if (!noise.step && !job->exact) {
        EACH(i, 0, m) {
            const vd weight = v_div(v_set(1), noise.at[i]);
            vd here = v_zero();
            for (int64_t k = i; k < count * m; k += m) {
                const vm known = v_eq(y.at[k], y.at[k]);
                w->values[k] = v_select(known, y.at[k], v_zero());
                w->weights[k] = v_select(known, weight, v_zero());
                here = v_add(here, one_if(known));
            }
            *volume = v_fma(here, v_log(noise.at[i]), *volume), seen = v_add(seen, here);
        }
    } else {
        EACH(k, 0, count)
            EACH(i, 0, m) {
                const vd value = y.at[k * m + i];
                const vm known = v_eq(value, value);
                w->values[k * m + i] = v_select(known, value, v_zero());
                w->weights[k * m + i] =
                    weigh(job, i, known, noise.at[k * noise.step + i], &determinant, &seen);
            }
    }
    *volume = v_add(*volume, v_fma(seen, v_set(LOG_TWO_PI), logarithm(&determinant)));
    t.values = (strip){w->values, m}, t.weights = (strip){w->weights, m};
    if (job->exact)
        EACH(i, 0, count * m) t.exact |= m_any(is_exact(w->weights[i]));
    return t;
}

#endif

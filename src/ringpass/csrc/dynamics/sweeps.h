/* The two passes over a run of positions. */
#ifndef RP_DYNAMICS_SWEEPS_H
#define RP_DYNAMICS_SWEEPS_H

#include "../common/tolerances.h"
#include "observe.h"
#include "parameter.h"
#include "steady.h"
#include "worker.h"

#define WARM_BYTES (384 << 10) /* outputs that can wait in the cache until they are written */

RP_INLINE int64_t work_of(const worker *w, int64_t count) {
    return count * 8 * w->d * (w->d + 2) * (w->d + w->job->m);
}

/* The message beyond the last node: x = t in the lanes that close a ring, and nothing elsewhere. */
static void start_message(int64_t d, vd *message, vm closing) {
    const vd one = one_if(closing);
    clear(message, MESSAGE(d));
    EACH(i, 0, d) {
        vd *row = message + i * ROW(d);
        row[i] = row[SPIKE(d) + i] = one, row[WEIGHT(d)] = v_sub(v_zero(), one);
    }
    message[TALLIES(d) + VOLUME] = v_mul(one, v_set((double)d * LOG_TWO_PI));
}

static int has_exact(int64_t d, const vd *rows, int64_t count) {
    vd least = v_zero();
    EACH(i, 0, count) least = v_min(rows[i * ROW(d) + WEIGHT(d)], least);
    return m_any(is_exact(least));
}

/* Whether the rows on x still depend on t. If that has become negligible, it is cleared. */
static int has_spike(const worker *w, vd *message) {
    const int64_t d = w->d;
    if (w->job->edges.loading.data) return 1;
    if (!w->job->closed) return 0;
    EACH(j, 0, d) {
        const vd *known = message + ON_PARAMETER(d) + j * ROW(d);
        const vd limit = v_mul(weighted_square(known[WEIGHT(d)], known[j]), v_set(RP_FORGOTTEN));
        EACH(i, 0, d) {
            const vd weight = message[i * ROW(d) + WEIGHT(d)],
                     s = message[i * ROW(d) + SPIKE(d) + j];
            const vm small = m_and(v_le(v_zero(), weight), v_le(weighted_square(weight, s), limit));
            if (!m_all(m_or(small, v_eq(s, v_zero())))) return 1;
        }
    }
    EACH(i, 0, d) clear(message + i * ROW(d) + SPIKE(d), d);
    return 0;
}

RP_INLINE strip from_node(strip s, int64_t k) {
    return (strip){s.at ? s.at + k * s.step : NULL, s.step};
}

static tile node_of(const tile *t, int64_t k) {
    tile one = *t;
    one.count = 1;
    one.transition = from_node(t->transition, k), one.root = from_node(t->root, k);
    one.offset = from_node(t->offset, k), one.loading = from_node(t->loading, k);
    one.matrix = from_node(t->matrix, k), one.values = from_node(t->values, k);
    one.weights = from_node(t->weights, k);
    return one;
}

/* Take a message back over a tile, carefully for as long as anything is exact. */
static void go_back(const worker *w, tile t, vd *message, int spike, vd *gains, vd *loads) {
    const int64_t d = w->d;
    while (t.count && (t.exact || has_exact(d, message, spike ? 2 * d : d))) {
        const int64_t k = --t.count;
        const tile last = node_of(&t, k);
        backward_carefully(d, &last, message, spike, gains ? gains + k * GAINS(d) : NULL,
                           gains && spike ? loads + k * d * d : NULL, w->spare);
    }
    if (t.count) w->sized->backward(d, &t, message, spike, gains, loads, w->spare);
}

/* The outputs for the tile at `at` to fetch: none, unless they can wait in the cache. */
static destinations outputs_for(const worker *w, int64_t at) {
    const rp_dynamics_job *job = w->job;
    const int64_t first = node_at(w, 0, padding_of(w, 0)), end = node_at(w, w->used - 1, w->length);
    const int64_t vector = w->plan->shapes[RP_STATE_VECTOR].size, nodes = end - first;
    const int64_t block = job->cross_covariances ? vector * vector : 0;
    if (!job->means || nodes * (vector + 2 * block) > WARM_BYTES / 8) return (destinations){0};
    const int64_t node = first + at * nodes / w->length;
    return (destinations){job->means + node * vector,
                          block ? job->covariances + node * block : NULL,
                          block ? job->cross_covariances + node * block : NULL,
                          8 * rp_ceil_div(nodes * vector, 8 * w->length),
                          8 * rp_ceil_div(nodes * block, 8 * w->length)};
}

/* Take a message from position `to` back to `from`, which begins a tile, and maybe keep the gains.
 */
static int sweep_back(worker *w, vd *message, int64_t from, int64_t to, int keep) {
    const int64_t d = w->d, size = w->plan->tile;
    int steady = 0, may_settle = 1;
    w->reach = to, w->top = w->gains + (keep ? to - from : 0) * GAINS(d);
    for (int64_t at = (to - 1) / size * size; at >= from; at -= size) {
        const int spike = has_spike(w, message);
        tile t = read_tile(w, at, RP_MIN(size, to - at), message);
        const int uniform = may_settle && !spike && is_uniform(w, &t);
        if (keep) t.outputs = outputs_for(w, at), w->warmed = t.outputs.means != NULL;
        steady &= uniform;
        if (keep) {
            w->steady[(at - from) / size] = (unsigned char)steady;
            w->top -= steady ? GAINS(d) + t.count * d : t.count * GAINS(d);
        }
        if (steady) {
            if (keep) copy(w->top, w->ledger.gains, GAINS(d));
            w->sized->play_back(d, &t, &w->ledger, message, keep ? w->top + GAINS(d) : NULL,
                                w->spare);
        } else {
            if (uniform) copy(w->earlier, message, d * ROW(d));
            go_back(w, t, message, spike, keep ? w->top : NULL,
                    keep ? w->loads + (at - from) * d * d : NULL);
            if (uniform && at > from && is_settled(change_of_rows(d, w->earlier, message)))
                steady = record_step(w, node_of(&t, 0), message, &may_settle);
        }
        if (spike) w->reach = at;
        RP_TRY(rp_tick(w->run, work_of(w, t.count)));
    }
    return RP_OK;
}

/* Whether a node still shares anything with t. If that has become negligible, it is cleared. */
static int is_shared(int64_t d, vd *state) {
    EACH(i, 0, d) {
        const vd limit = v_mul(state[SPREAD(d) + i * d + i], v_set(RP_FORGOTTEN));
        EACH(j, 0, d) {
            const vd entry = state[SHARED(d) + i * d + j];
            if (!m_all(v_le(v_mul(entry, entry), limit))) return 1;
        }
    }
    clear(state + SHARED(d), 2 * d * d);
    return 0;
}

static void write_gains(worker *w, strip gains, strip shifts, const vd *loads, int64_t at,
                        int64_t count) {
    const int64_t d = w->d, block = d * d;
    const rp_posterior_edges *out = &w->job->new_edges;
    EACH(k, 0, count) {
        copy(w->covariances + k * block, gains.at + k * gains.step, block);
        copy(w->means + k * d, shifts.at + k * shifts.step, d);
        root_of(d, gains.at + k * gains.step, w->cross + k * block);
    }
    write_nodes(w, out->transition, w->covariances, RP_STATE_BLOCK, at, count);
    write_nodes(w, out->offset, w->means, RP_STATE_VECTOR, at, count);
    write_nodes(w, out->root, w->cross, RP_STATE_BLOCK, at, count);
    if (!loads) clear(w->cross, count * block);
    write_nodes(w, out->loading, loads ? loads : w->cross, RP_STATE_BLOCK, at, count);
}

/* Follow the gains that sweep_back kept, and write the outputs. */
static int sweep_forward(worker *w, int64_t from, int64_t to) {
    const rp_dynamics_job *job = w->job;
    const int64_t d = w->d, size = w->plan->tile;
    int repeats = 0; /* the covariances of the last tile are those of the next */
    for (int64_t at = from; at < to; at += size) {
        const int64_t count = RP_MIN(size, to - at);
        const int steady = w->steady[(at - from) / size];
        const strip gains = {w->top, steady ? 0 : GAINS(d)};
        const strip shifts = {w->top + (steady ? GAINS(d) : SHIFT(d)), steady ? d : GAINS(d)};
        const vd *loads = at >= w->reach ? w->loads + (at - from) * d * d : NULL;
        w->top += steady ? GAINS(d) + count * d : count * GAINS(d);
        RP_TRY(rp_tick(w->run, work_of(w, count)));
        if (!job->means) {
            write_gains(w, gains, shifts, loads, at, count);
            continue;
        }
        const int shared = loads || is_shared(d, w->state);
        repeats &= steady;
        w->sized->forward(d, count, gains, shifts, loads, shared, w->state, w->means,
                          job->covariances && !repeats ? w->covariances : NULL, w->cross, w->spare);
        if (job->covariances && steady && !shared && !repeats)
            repeats = has_same_spread(d, w->covariances, w->state + SPREAD(d));
        write_nodes(w, job->means, w->means, RP_STATE_VECTOR, at, count);
        if (job->covariances)
            write_nodes(w, job->covariances, w->covariances, RP_STATE_BLOCK, at, count);
        if (job->cross_covariances)
            write_nodes(w, job->cross_covariances, w->cross, RP_STATE_BLOCK, at, count);
    }
    return RP_OK;
}

/* Overwrite the last node's covariance with the next by that with the first, which is M M'. */
static void close_cross(worker *w) {
    const int64_t d = w->d;
    if (!w->job->cross_covariances) return;
    EACH(i, 0, d)
        combine_any(w->cross + i * d, NULL, 0, w->state + EARLIER(d) + i * d, d, w->first_shared, 1,
                    d, d);
    write_nodes(w, w->job->cross_covariances, w->cross, RP_STATE_BLOCK, w->length - 1, 1);
}

/* A group of whole rings. If their gains do not fit, the first pass leaves checkpoints, from which
 * they are found again stretch by stretch. */
static int solve_whole(worker *w) {
    const int64_t d = w->d, held = w->plan->held, stretches = rp_ceil_div(w->length, held);
    const int keep = rp_keeps_gains(w->job);
    start_message(d, w->message, in_all_lanes(w->job->closed));
    for (int64_t i = stretches - 1; i >= 0; i--) {
        if (keep && i) copy(w->checkpoints + i * MESSAGE(d), w->message, MESSAGE(d));
        RP_TRY(sweep_back(w, w->message, i * held, RP_MIN(i * held + held, w->length), keep && !i));
    }
    settle(w, w->message);
    start_state(w);
    for (int64_t i = 0; keep && i < stretches; i++) {
        const int64_t end = RP_MIN(i * held + held, w->length);
        if (i) RP_TRY(sweep_back(w, w->checkpoints + i * MESSAGE(d), i * held, end, 1));
        RP_TRY(sweep_forward(w, i * held, end));
    }
    close_cross(w);
    write_outcomes(w, w->second + TALLIES(d), w->state[DOUBTED(d)]);
    return RP_OK;
}

#endif

/* The two passes over a run of positions, and the solution for t between them. */
#ifndef RP_DYNAMICS_SWEEPS_H
#define RP_DYNAMICS_SWEEPS_H

#include "../common/tolerances.h"
#include "observe.h"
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

/* U times the roots of v, as a whole matrix. A flat column stays as it is. */
static void root_of(int64_t d, const vd *gains, vd *root) {
    clear(root, d * d);
    EACH(j, 0, d) {
        const vd variance = gains[VARIANCES(d) + j];
        const vd scale = v_select(v_eq(variance, v_set(INFINITY)), v_set(1), v_sqrt(variance));
        EACH(i, 0, j + 1) root[i * d + j] = v_mul(gains[FACTOR(d, i) + j], scale);
    }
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

/* A tile of one edge that each ring has once, in `w->edge`. */
static tile ring_edge(const worker *w, const rp_edges *edge) {
    const int64_t d = w->d;
    tile t = {.count = 1};
    t.transition.at = read_rings(w, edge->transition, RP_STATE_BLOCK, w->edge);
    t.root.at = read_rings(w, edge->root, RP_STATE_BLOCK, w->edge + d * d);
    t.offset.at = read_rings(w, edge->offset, RP_STATE_VECTOR, w->edge + 2 * d * d);
    if (!t.transition.at) t.transition.at = w->zeros;
    return t;
}

/* A flat direction is not determined by a rounding error: if pivot j is one, its row moves down. */
static void drop_collinear(worker *w, vd *rows, int64_t j, vm flat) {
    const int64_t d = w->d;
    vd *own = rows + j * ROW(d), *rest = w->spare, column = v_zero();
    if (!m_any(flat)) return;
    /* Without data, all that a ring has of t is what was left when its closing rows cancelled. */
    if (w->job->closed && !w->job->y.data) column = rows[TALLIES(d) + LARGEST_SPIKE + j];
    EACH(i, 0, j) {
        const vd *above = rows + i * ROW(d);
        column = v_add(column, weighted_square(v_max(above[WEIGHT(d)], v_zero()), above[j]));
    }
    const vd pivot = weighted_square(own[WEIGHT(d)], own[j]);
    const vd limit = v_mul(column, v_set(RP_COLLINEAR * RP_COLLINEAR));
    const vm slight = m_and(flat, m_and(v_le(v_zero(), pivot), v_lt(pivot, limit)));
    if (!m_any(slight)) return;
    EACH(k, 0, ROW(d)) {
        rest[k] = v_select(slight, own[k], v_zero());
        own[k] = v_select(slight, v_zero(), own[k]);
    }
    EACH(k, j + 1, d)
        eliminate_carefully(d, rows + k * ROW(d), rest, k, 0, rows + TALLIES(d), NULL);
    spend_carefully(d, rest, rows + TALLIES(d));
}

/* Give `rows` on t alone, a message whose triangle is on t, the prior. That leaves the posterior
 * of t in `w->prior_gains`, and only the tallies of the message. */
static void solve_parameter(worker *w, vd *rows) {
    const int64_t d = w->d;
    vd *tallies = rows + TALLIES(d);
    tile prior = ring_edge(w, &w->job->prior);
    prior.noise_weights =
        read_rings(w, w->job->prior_weights, RP_STATE_VECTOR, w->edge + 3 * d * d);
    EACH(j, 0, d) drop_collinear(w, rows, j, v_eq(prior.noise_weights[j], v_zero()));
    prior.noise_means =
        read_rings(w, w->job->prior_means, RP_STATE_VECTOR, w->edge + 3 * d * d + d);
    backward_carefully(d, &prior, rows, 0, w->prior_gains, NULL, w->spare);
    EACH(i, 0, d) {
        const vd flat = v_sub(v_set(1), prior.noise_weights[i]);
        spend_carefully(d, rows + i * ROW(d), tallies);
        tallies[VOLUME] = v_fnma(flat, v_set(LOG_TWO_PI), tallies[VOLUME]);
    }
}

/* The lanes in which `w->prior_gains` leaves a direction of t free. */
static vm is_free(const worker *w) {
    vm free = in_all_lanes(0);
    EACH(j, 0, w->d) free = m_or(free, v_eq(w->prior_gains[VARIANCES(w->d) + j], v_set(INFINITY)));
    return free;
}

/* Let x become t in the message at the first node, and solve for t. In the `strict` lanes, what
 * cancels to RP_CANCELLED counts as zero, and as an error. Gives the lanes that leave t free. */
static vm close_on_parameter(worker *w, const vd *message, vm strict) {
    const int64_t d = w->d;
    vd *rows = w->earlier, *on_parameter = w->second, *tallies = on_parameter + TALLIES(d);
    copy(rows, message, d * ROW(d));
    copy(on_parameter, message + ON_PARAMETER(d), d * ROW(d));
    copy(tallies, message + TALLIES(d), LARGEST_SPIKE + d);
    EACH(i, 0, d) {
        vd *row = rows + i * ROW(d);
        EACH(j, 0, d) {
            const vd terms = v_add(v_abs(row[j]), v_abs(row[SPIKE(d) + j]));
            const vd left = v_sub(row[j], row[SPIKE(d) + j]);
            row[j] = unless_cancelled(m_or(is_exact(row[WEIGHT(d)]), strict), left, terms);
            const vd dropped = v_mul(v_abs(v_sub(left, row[j])), v_set(1 / RP_EPSILON));
            tallies[LARGEST_SPIKE + j] = v_max(
                tallies[LARGEST_SPIKE + j], weighted_square(row[WEIGHT(d)], v_max(terms, dropped)));
        }
    }
    const tile rest = {.count = 1, .m = d, .rows = rows};
    backward_carefully(d, &rest, on_parameter, 0, NULL, NULL, w->spare);
    solve_parameter(w, on_parameter);
    return is_free(w);
}

/* From the message at the first node to the posterior of t. The tallies end up in `w->second`. */
static void settle(worker *w, vd *message) {
    const int64_t d = w->d;
    if (w->job->start.transition.data) {
        const tile start = ring_edge(w, &w->job->start);
        backward_carefully(d, &start, message, 1, w->start_gains, w->edge_load, w->spare);
        EACH(i, 0, d * d) w->start_gains[i] = v_add(w->start_gains[i], w->edge_load[i]);
    }
    /* A ring whose transitions were rounded must still show a direction as free. If it shows none,
     * doubled numbers can keep all that they know. */
    const vm free = close_on_parameter(w, message, in_all_lanes(w->job->closed));
    if (w->job->doubled && w->job->closed && !m_all(free)) close_on_parameter(w, message, free);
}

/* Take `w->state` over one edge. */
static void follow_edge(worker *w, const vd *gains, const vd *load) {
    w->sized->forward(w->d, 1, (strip){gains, 0}, (strip){gains + SHIFT(w->d), 0}, load, 1,
                      w->state, w->means, w->covariances, w->cross, w->spare);
}

/* The posterior of the first node, from that of t. */
static void start_state(worker *w) {
    const int64_t d = w->d;
    vd *state = w->state;
    clear(state, STATE(d));
    copy(state + T_MEAN(d), w->prior_gains + SHIFT(d), d);
    root_of(d, w->prior_gains, state + T_ROOT(d));
    copy(state, state + T_MEAN(d), d), copy(state + SHARED(d), state + T_ROOT(d), d * d);
    if (w->job->start.transition.data) follow_edge(w, w->start_gains, NULL);
    copy(w->first_shared, state + SHARED(d), d * d);
}

/* Write what each ring has once: its outcome and, if asked for, the new start and prior. */
static void write_outcomes(worker *w, const vd *tallies, vd doubted) {
    const rp_dynamics_job *job = w->job;
    const int64_t d = w->d;
    const vd *gains = w->prior_gains;
    vd of_mean = tallies[LARGEST_VALUE], of_root = v_zero(), free = v_zero(), *root = w->edge;
    root_of(d, gains, root);
    EACH(j, 0, d) {
        const vm flat = v_eq(gains[VARIANCES(d) + j], v_set(INFINITY));
        free = v_add(free, one_if(flat));
        w->means[j] = v_select(flat, v_zero(), v_set(1));
        of_mean = v_max(of_mean, weighted_square(tallies[LARGEST_SPIKE + j], gains[SHIFT(d) + j]));
        EACH(i, 0, j + 1) {
            const vd lost = weighted_square(tallies[LARGEST_SPIKE + i], root[i * d + j]);
            of_root = v_max(of_root, v_select(flat, v_zero(), lost));
        }
    }
    const vd epsilon = v_set(RP_EPSILON);
    const vd outcome[] = {tallies[SQUARES],
                          tallies[VOLUME],
                          tallies[REPEATS],
                          tallies[CONTRADICTIONS],
                          v_add(tallies[DOUBTS], doubted),
                          v_mul(v_sqrt(of_mean), epsilon),
                          v_mul(v_sqrt(of_root), epsilon),
                          v_mul(v_sqrt(tallies[LARGEST_PIVOT]), epsilon),
                          free,
                          v_set(1),
                          v_zero(),
                          v_set(1),
                          tallies[STEADY]};
    for (int l = 0; l < w->used; l++) {
        rp_outcome *own = job->outcomes + ring_at(w, l) * job->axes.count + w->spans[l].axis;
        write_lane(&own->squares, outcome, l, sizeof outcome / sizeof *outcome);
    }
    if (!job->keeps_posterior) return;
    write_rings(w, job->new_prior.offset, gains + SHIFT(d), RP_STATE_VECTOR);
    write_rings(w, job->new_prior.root, root, RP_STATE_BLOCK);
    write_rings(w, job->new_prior_weights, w->means, RP_STATE_VECTOR);
    if (!job->start.transition.data) return;
    root_of(d, w->start_gains, root);
    write_rings(w, job->new_start.transition, w->start_gains, RP_STATE_BLOCK);
    write_rings(w, job->new_start.offset, w->start_gains + SHIFT(d), RP_STATE_VECTOR);
    write_rings(w, job->new_start.root, root, RP_STATE_BLOCK);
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

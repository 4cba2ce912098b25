/* What each ring has once: the solution for t between the two passes, and the outcome. */
#ifndef RP_DYNAMICS_PARAMETER_H
#define RP_DYNAMICS_PARAMETER_H

#include "../common/tolerances.h"
#include "lanes.h"

/* U times the roots of v, as a whole matrix. A flat column stays as it is. */
static void root_of(int64_t d, const vd *gains, vd *root) {
    clear(root, d * d);
    EACH(j, 0, d) {
        const vd variance = gains[VARIANCES(d) + j];
        const vd scale = v_select(v_eq(variance, v_set(INFINITY)), v_set(1), v_sqrt(variance));
        EACH(i, 0, j + 1) root[i * d + j] = v_mul(gains[FACTOR(d, i) + j], scale);
    }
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

#endif

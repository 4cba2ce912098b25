/* The forward filter, conditioned on t.
 *
 * Given the observations so far, a node is a composite edge from t. Taking its own observations
 * back through that edge updates the edge, and leaves rows on t. */
#ifndef RP_DYNAMICS_FILTER_H
#define RP_DYNAMICS_FILTER_H

#include "../common/tolerances.h"
#include "pieces.h"
#include "sweeps.h"
#include "worker.h"

#define VAGUE 1024 /* standard errors from zero, within which a mean of t counts as vague */
#define FLOOR_ROUNDINGS 256 /* a floor is itself a rounding error */

static void composite_of(int64_t d, const tile *edge, vd *composite) {
    clear(composite, COMPOSITE(d));
    copy(composite, edge->transition.at, d * d);
    if (edge->offset.at) copy(composite + SHIFT(d), edge->offset.at, d);
    EACH(j, 0, d) column_of_carefully(d, edge->root.at, j, composite + COLUMNS(d) + j * (d + 1));
}

/* Clear the entries of t's flat directions that are rounding errors, in the units of the data. */
static void clean_flat_columns(const worker *w, vd *root, vd *units) {
    const int64_t d = w->d;
    EACH(j, 0, d) {
        const vm flat = v_eq(w->prior_gains[VARIANCES(d) + j], v_set(INFINITY));
        vd largest = units[j] = v_zero();
        EACH(i, 0, j + 1) {
            const vd *row = w->third + i * ROW(d);
            units[j] = v_add(units[j], weighted_square(v_abs(row[WEIGHT(d)]), row[j]));
        }
        if (!m_any(flat)) continue;
        EACH(i, 0, j + 1) largest = v_max(largest, weighted_square(units[i], root[i * d + j]));
        EACH(i, 0, j) {
            const vd size = weighted_square(units[i], root[i * d + j]);
            const vm slight = v_lt(size, v_mul(largest, v_set(RP_DOUBTFUL * RP_DOUBTFUL)));
            const vm clears = m_and(m_and(flat, slight), v_lt(v_zero(), size));
            root[i * d + j] = v_select(clears, v_zero(), root[i * d + j]);
        }
    }
}

/* Row i of the node's root that is due to t, and in `free` NaN if it has a flat part. Gives the
 * size of the terms that the mean and that row are sums of. `before` is the node before its update.
 */
static vd shared_row(const worker *w, int64_t i, const vd *root, const vd *before, vd *row,
                     vd *free) {
    const int64_t d = w->d;
    vd size = v_zero();
    combine_any(row, NULL, 0, w->edge_gains + i * d, d, root, d, 1, d);
    EACH(j, 0, d) {
        const vm flat = v_eq(w->prior_gains[VARIANCES(d) + j], v_set(INFINITY));
        vd terms = v_zero();
        EACH(k, 0, j + 1) terms = v_add(terms, v_abs(v_mul(before[i * d + k], root[k * d + j])));
        /* The update leaves alone what stays flat, and only adds rounding errors to it. */
        const vd entry = v_abs(dot_any(v_zero(), 0, before + i * d, root + j, d, j + 1));
        *free =
            v_select(m_and(flat, v_lt(v_mul(terms, v_set(RP_DOUBTFUL)), entry)), v_set(NAN), *free);
        row[j] = v_select(flat, v_zero(), row[j]);
        size = v_add(size, v_select(flat, v_zero(), terms));
        size = v_add(size, v_abs(v_mul(before[i * d + j], w->prior_gains[SHIFT(d) + j])));
    }
    return size;
}

/* The moments of the node that `w->edge_gains` leads to from t. A component that depends on a flat
 * direction has no mean and an infinite variance. Gives whether t still matters. */
static int filtered_moments(worker *w, int tied, vd *mean, vd *covariance, vd *doubted) {
    const int64_t d = w->d;
    const vd *gains = w->edge_gains, *prior = w->prior_gains;
    vd *root = w->edge, *shared = root + d * d, *free = shared + d * d, *held = free + d;
    int matters = 0;
    copy(mean, gains + SHIFT(d), d);
    if (tied) {
        root_of(d, prior, root);
        clean_flat_columns(w, root, held);
        combine_any(mean, mean, 0, prior + SHIFT(d), d, gains, 1, d, d);
    }
    EACH(i, 0, d) {
        vd *row = covariance + i * d, size = v_abs(w->composite[SHIFT(d) + i]);
        EACH(j, i, d) held[j] = v_mul(gains[FACTOR(d, i) + j], gains[VARIANCES(d) + j]);
        EACH(j, 0, i + 1)
            row[j] = dot_any(v_zero(), 0, held + i, gains + FACTOR(d, j) + i, 1, d - i);
        if (tied) {
            const vd limit = v_mul(row[i], v_set(RP_FORGOTTEN)), *own = shared + i * d;
            free[i] = v_zero();
            size = v_add(size, shared_row(w, i, root, w->composite, shared + i * d, free + i));
            matters |= m_any(v_eq(prior[VARIANCES(d) + i], v_set(INFINITY))) ||
                       !m_all(v_le(dot_any(v_zero(), 0, own, own, 1, d), limit));
            EACH(j, 0, i + 1)
                row[j] =
                    dot_any(v_add(row[j], v_add(free[i], free[j])), 0, own, shared + j * d, 1, d);
            row[i] = v_select(v_eq(free[i], free[i]), row[i], v_set(INFINITY));
            mean[i] = v_add(mean[i], free[i]);
        }
        EACH(j, 0, i) covariance[j * d + i] = row[j];
        double floor = 0;
        for (int64_t j = 0; w->job->floors && j < w->job->m; j++)
            floor = fmax(floor, FLOOR_ROUNDINGS * sqrt(w->job->floors[j]));
        *doubted = v_select(
            is_harmed(mean[i], row[i], size, w->job->edges.loading.data != NULL, v_set(floor)),
            v_set(1), *doubted);
    }
    return matters;
}

/* Filter node k of a tile, with the rows on t in `w->third` and their solution in `w->second`.
 * Tells whether t still matters. */
static int filter_carefully(worker *w, const tile *t, int64_t k, int tied, vd *doubted) {
    const int64_t d = w->d;
    const int exact = w->job->exact && !w->job->floors;
    const tile node = node_of(t, k);
    vd *message = w->message, *composite = w->composite, *mean = w->means + k * d;
    tile seen = node, before = edge_of(d, composite, w->edge);
    seen.transition.at = before.loading.at = NULL;
    seen.exact = exact;
    /* With loadings t stays, however faintly, which only the careful kernel has range for. */
    before.exact = exact || node.loading.at;
    clear(message, d * ROW(d));
    go_back(w, seen, message, 0, NULL, NULL);
    go_back(w, before, message, 0, w->edge_gains, NULL);
    if (tied) {
        const tile left = {.count = 1, .m = d, .rows = message};
        backward_carefully(d, &left, w->third, 0, NULL, NULL, w->spare);
        copy(w->second, w->third, MESSAGE(d));
        solve_parameter(w, w->second);
    } else {
        EACH(i, 0, d) spend_carefully(d, message + i * ROW(d), message + TALLIES(d));
    }
    if (!filtered_moments(w, tied, mean, w->covariances + k * d * d, doubted) && tied &&
        !node.loading.at) {
        copy(w->edge_gains + SHIFT(d), mean, d), clear(w->edge_gains, d * d);
        tied = 0;
    }
    composite_of(d, &node, composite);
    (exact ? compose_carefully : w->sized->compose)(d, 1, w->edge_gains, NULL, composite, w->spare);
    if (node.loading.at)
        EACH(i, 0, d * d)
            composite[i] = unless_cancelled(
                in_all_lanes(exact), v_add(composite[i], node.loading.at[i]), v_abs(composite[i]));
    return tied;
}

/* If t is determined, put its posterior into `basis` and make the node an edge from that one's u,
 * as kalman.h wants them. */
static int hand_over(worker *w, vd *basis, vd *known) {
    const int64_t d = w->d;
    vd *node = w->composite, *row = w->spare;
    if (m_any(is_free(w))) return 0;
    root_of(d, w->prior_gains, basis), copy(basis + SHIFT(d), w->prior_gains + SHIFT(d), d);
    clear(known, MESSAGE(d));
    for (int64_t j = d - 1; j >= 0;
         j--) { /* a vague mean goes to u, where nothing has to cancel it */
        vd *mean = basis + SHIFT(d);
        const vm vague = v_lt(v_abs(mean[j]), v_mul(v_abs(basis[j * d + j]), v_set(VAGUE)));
        const vd own = v_select(vague, v_div(mean[j], basis[j * d + j]), v_zero());
        EACH(i, 0, j) mean[i] = v_fnma(basis[i * d + j], own, mean[i]);
        mean[j] = v_select(vague, v_zero(), mean[j]), known[j * ROW(d) + VALUE(d)] = own;
    }
    EACH(i, 0, d) {
        copy(row, node + i * d, d);
        node[SHIFT(d) + i] = dot_any(node[SHIFT(d) + i], 0, row, basis + SHIFT(d), 1, d);
        combine_any(node + i * d, NULL, 0, row, d, basis, d, 1, d);
        known[i * ROW(d) + i] = known[i * ROW(d) + WEIGHT(d)] = v_set(1);
    }
    return 1;
}

/* Whether a node still depends on u, judged by the covariance of the node before. */
static int is_tied(int64_t d, const vd *node, const vd *known, const vd *covariance) {
    vd reach = v_set(1); /* u's mean, in its first standard errors, is within the root of this */
    EACH(i, 0, d)
        reach = v_add(reach,
                      weighted_square(known[i * ROW(d) + WEIGHT(d)], known[i * ROW(d) + VALUE(d)]));
    EACH(i, 0, d) {
        const vd effect = v_mul(dot_any(v_zero(), 0, node + i * d, node + i * d, 1, d), reach);
        if (!m_all(v_le(effect, v_mul(covariance[i * d + i], v_set(RP_FORGOTTEN))))) return 1;
    }
    return 0;
}

static int filter_whole(worker *w) {
    const rp_dynamics_job *job = w->job;
    const int64_t d = w->d;
    vd *tallies = w->second + TALLIES(d), *basis = w->head, *known = w->earlier, doubted = v_zero();
    int tied = 1, careful = 1;
    clear(w->third, MESSAGE(d)), clear(w->message, MESSAGE(d));
    if (job->start.transition.data) {
        const tile start = ring_edge(w, &job->start);
        composite_of(d, &start, w->composite);
    } else {
        start_composite(d, w->composite);
    }
    for (int64_t at = 0; at < w->length; at += w->plan->tile) {
        const tile t = read_tile(w, at, RP_MIN(w->plan->tile, w->length - at), w->message);
        int64_t k = 0;
        for (; k < t.count && careful; k++) {
            tied = filter_carefully(w, &t, k, tied, &doubted);
            careful = job->exact || !hand_over(w, basis, known);
        }
        if (k < t.count) {
            tile rest = node_of(&t, k);
            rest.count = t.count - k;
            const vm harmed =
                w->sized->filter(d, &rest, w->composite, known, basis, tied, w->means + k * d,
                                 w->covariances + k * d * d, w->spare);
            doubted = v_select(harmed, v_set(1), doubted);
            if (tied && !t.loading.at)
                tied = is_tied(d, w->composite, known, w->covariances + (t.count - 1) * d * d);
        }
        if (job->means) write_nodes(w, job->means, w->means, RP_STATE_VECTOR, at, t.count);
        if (job->covariances)
            write_nodes(w, job->covariances, w->covariances, RP_STATE_BLOCK, at, t.count);
        RP_TRY(rp_tick(w->run, 4 * work_of(w, t.count)));
    }
    add_tallies(d, tallies, w->message + TALLIES(d));
    if (!careful) {
        add_tallies(d, tallies, known + TALLIES(d));
        EACH(i, 0, d)
            tallies[VOLUME] = v_add(tallies[VOLUME], v_log(known[i * ROW(d) + WEIGHT(d)]));
    }
    tallies[LARGEST_VALUE] = v_zero(); /* the means have been judged one by one */
    write_outcomes(w, tallies, doubted);
    return RP_OK;
}

#endif

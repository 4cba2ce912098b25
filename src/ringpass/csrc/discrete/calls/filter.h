/* Each node's distribution given the evidence up to it, under the prior of the whole ring.
 *
 * That is a forward message with evidence times a backward one without. If the start of the ring
 * forgets, and so does its end without evidence, one pair of them serves. Otherwise there is a term
 * for each state of the first or of the last node. */
#ifndef RP_DISCRETE_CALLS_FILTER_H
#define RP_DISCRETE_CALLS_FILTER_H

#include "../strategies/seams.h"
#include "order.h"

typedef struct filtering_job {
    smoothing_plan plan;
    worker *workers;
    rp_wide *totals; /* [thread][longest], if the terms can fill more than a block */
    int64_t longest, *order, first_alone, rings_a_task;
} filtering_job;

/* Multiply row[D] by future[P], and scale it to sum to one. False if too little of it is left. */
static int weigh_filtered(double *row, const double *future, int64_t D) {
    vd sum = v_zero();
    for (int64_t j = 0; j < D; j += RP_W)
        sum = v_fma(load_part(row, D, j, 0), v_load(future + j), sum);
    const double total = v_total(sum);
    for (int64_t j = 0; j < D; j += RP_W) {
        const vd both = v_mul(load_part(row, D, j, 0), v_load(future + j));
        store_part(row, D, j, v_min(v_mul(both, v_set(1 / total)), v_set(1)));
    }
    return total >= RP_HARMLESS_LOSS;
}

/* Whether two normalised wide rows are proportional. */
static int rows_agree(const double *row, const double *other, int64_t P, double tolerance) {
    int64_t pivot = 0;
    rp_wide ratio;
    while (pivot < P - 1 && other[P + pivot] < 0) pivot++;
    return other[pivot] > 0 && is_proportional(row, other, P, pivot, tolerance, &ratio);
}

/* Multiply the forward messages in marginals[n][D] by the backward ones of the prior. Under a
 * shared edge those stop changing: if m steps moved them by d, each m more move them by no more. */
static int weigh_by_future(rp_run *run, worker *w, const ring *r, const end_messages *o,
                           double *marginals, int *done) {
    row_scratch *s = &w->rows;
    double *earlier = w->history.backward;
    int64_t node = r->n - 1;
    int steady = 0;
    copy_rows(s, s->leaving, o->departure, 1);
    for (int64_t steps = 1; node >= 0 && !steady && *done; node--, steps++) {
        RP_TRY(cross_edge(run, s, s->leaving, r, node, 1, 1));
        row_normalise(s->arriving, s->P);
        if (!r->edge_stride && !(steps & (steps - 1))) {
            const double allowed = RP_SEAM_BUDGET / 4 * (double)steps / (double)r->n;
            steady = steps > 1 &&
                     rows_agree(s->arriving, earlier, s->P, RP_MIN(allowed, RP_AGREEMENT)) &&
                     rows_agree(s->arriving, s->leaving, s->P, RP_AGREEMENT);
            copy_rows(s, earlier, s->arriving, 1);
        }
        copy_rows(s, s->leaving, s->arriving, 1);
        row_flatten(s->terms, s->leaving, s->P, 0);
        *done = weigh_filtered(marginals + node * r->D, s->terms, r->D);
    }
    row_indicator(earlier, s->P, 0, r->D);
    if (steady && rows_agree(s->leaving, earlier, s->P, RP_AGREEMENT)) return RP_OK;
    for (; node >= 0 && *done; node--) {
        *done = weigh_filtered(marginals + node * r->D, s->terms, r->D);
        RP_TRY(rp_tick(run, 4 * r->D));
    }
    return RP_OK;
}

/* futures[n][count][P] = the backward rows of the prior from each of some first states. They are
 * `sound` unless underflow may have mattered. */
static int find_futures(rp_run *run, row_scratch *s, const plain_walk *c, const int64_t *states,
                        double *futures, int *sound) {
    const ring *r = c->ring;
    const int64_t P = s->P, size = c->count * P;
    const edge *closing = plain_edge_at(&s->edges, r, r->n - 1, 1);
    for (int64_t t = 0; t < c->count; t++)
        memcpy(futures + (r->n - 1) * size + t * P, closing->plain + states[t] * closing->stride,
               (size_t)P * sizeof(double));
    *sound = 1;
    for (int64_t node = r->n - 2; node >= 0 && *sound; node--) {
        double *rows = futures + node * size;
        multiply_edge(rows, P, rows + size, c->count, plain_edge_at(&s->edges, r, node, 1), r->D);
        RP_TRY(rp_tick(run, plain_step_cost(r->D, c->count, r->D)));
        if (node & c->rescale_mask) continue;
        *sound = all_mixing(r->model) || has_fair_shares(rows, c->count, r->D);
        rescale_plain(rows, size);
    }
    return RP_OK;
}

/* On plain rows, with a term for each of the `count` states of node 0 in w->history.live. */
static int filter_plainly(rp_run *run, worker *w, const ring *r, int64_t count, double *marginals,
                          double *log_partition, int *done) {
    row_scratch *s = &w->rows;
    const int64_t D = r->D, P = s->P;
    const shape size = {count, P, NOT_FIXED};
    plain_chain ch;
    walker *forward = &ch.walkers[0];
    begin_plain_chain(&ch, s, w->store, r, count, 0);
    check_walk(&ch.walk);
    RP_TRY(find_futures(run, s, &ch.walk, w->history.live, ch.history, done));
    load_likelihoods(ch.likelihoods, r, 0, r->n, 0, &ch.nats);
    indicate_plainly(forward->own, P, w->history.live, count);
    weigh_rows(forward->own, forward->own, ch.likelihoods, count, P);
    for (int64_t node = 0; node < r->n && *done; node++) {
        if (node) {
            step_on(&ch.walk, forward, 0, size);
            apply_likelihoods(&ch.walk, forward, forward->own, ch.likelihoods + node * P, size);
        }
        vd total = v_zero();
        for (int64_t j = 0; j < P; j += RP_W) {
            v_store(ch.terms + j,
                    sum_over_rows(forward->own, ch.history + node * count * P, j, size));
            total = v_add(total, v_load(ch.terms + j));
        }
        store_normalised(marginals + node * D, ch.terms, 1, D);
        *done = !forward->doubtful && v_total(total) >= RP_SMALLEST_WEIGHT;
        RP_TRY(rp_tick(run, plain_step_cost(D, count, D)));
    }
    ch.end = ch.history + (r->n - 1) * count * P;
    *log_partition = plain_nats(&ch) + plain_edge_at(&s->edges, r, r->n - 1, 1)->log_scale +
                     log(plain_weight(&ch));
    *done &= fabs(*log_partition) < INFINITY;
    if (*done) note_path(r, PATH_PLAIN_TERMS);
    return RP_OK;
}

/* Where the terms of a ring go, block after block. */
typedef struct filtered_sums {
    double *marginals;    /* [n][D] */
    double *destinations; /* [n][terms]: the share of each, or null */
    rp_wide *totals;      /* [n]: the weight of the blocks so far; null if there is only one */
    int64_t terms, done;
} filtered_sums;

/* Add the walking terms to a node, given their forward messages, and backward ones in h->backward
 * that were scaled down by 2^shifts. */
static void add_filtered(row_scratch *s, history *h, const filtered_sums *sums, int64_t node,
                         double *forward, const double *shifts) {
    const double *forward_shifts = h->shifts + (node - h->segment * h->span) * h->count;
    const rp_wide before = sums->done ? sums->totals[node] : rp_wide_zero();
    rp_wide weights[MOST_ROWS], total = before;
    for (int64_t t = 0; t < h->count; t++) {
        weights[t] =
            row_dot(s->terms + t * s->P, nth_row(s, forward, t), nth_row(s, h->backward, t), s->P);
        weights[t].exponent += forward_shifts[t] + shifts[t];
        total = rp_wide_add(total, weights[t]);
    }
    if (sums->totals) sums->totals[node] = total;
    if (is_zero(total)) total = rp_wide_one();
    const double kept = rp_wide_ratio(before, total);
    double *destinations = sums->destinations ? sums->destinations + node * sums->terms : NULL;
    if (destinations) rescale(destinations, sums->done, kept);
    for (int64_t t = 0; t < h->count; t++) {
        const double factor = rp_wide_ratio((rp_wide){1, weights[t].exponent}, total);
        scale_row(s->terms + t * s->P, s->P, factor);
        if (destinations) destinations[sums->done + t] = RP_MIN(weights[t].mantissa * factor, 1);
    }
    add_marginal(sums->marginals + node * s->D, s, h->count, kept);
}

/* Filter the `count` terms in h->arrivals and h->departures over the open ring. */
static int filter_terms(rp_run *run, worker *w, const ring *r, int64_t count, filtered_sums *sums,
                        rp_wide *total, double *log_partition) {
    row_scratch *s = &w->rows;
    history *h = &w->history;
    rp_wide weights[MOST_ROWS];
    double shifts[MOST_ROWS] = {0};
    RP_TRY(walk_forward(run, s, h, r, (wide_route){.open = 1}, count, 1, weights));
    for (int64_t t = 0; t < count; t++) *total = rp_wide_add(*total, weights[t]);
    *log_partition = is_zero(*total) ? -INFINITY : rp_sum_value(s->nats) + rp_wide_log(*total);
    copy_rows(s, h->backward, h->departures, count);
    for (int64_t node = r->n - 1; node >= 0; node--) {
        double *forward;
        for (int64_t t = 0; t < count; t++)
            shifts[t] += row_normalise(nth_row(s, h->backward, t), s->P);
        RP_TRY(recall(run, s, h, r, node, &forward));
        add_filtered(s, h, sums, node, forward, shifts);
        if (!node) break;
        RP_TRY(cross_edge(run, s, h->backward, r, node - 1, 1, count));
        copy_rows(s, h->backward, s->arriving, count);
    }
    sums->done += count;
    return RP_OK;
}

/* On wide rows: as one term between the end messages, unless `o` is null. */
static int filter_widely(rp_run *run, const discrete_call *call, worker *w, const ring *r,
                         const end_messages *o, filtered_sums sums, double *log_partition) {
    row_scratch *s = &w->rows;
    history *h = &w->history;
    const ring prior = without_evidence(r);
    const int by_last =
        call->destinations || (!o && live_states(&prior, r->n - 1, NULL) < live_states(r, 0, NULL));
    const int64_t *states = call->destinations ? call->destinations : h->live;
    double *conditioned = by_last ? h->arrivals : h->departures, log_scale = 0;
    rp_wide total = rp_wide_zero();
    note_path(r, PATH_WIDE);
    sums.terms = o                    ? 1
                 : call->destinations ? call->destination_count
                 : by_last            ? live_states(&prior, r->n - 1, h->live)
                                      : live_states(r, 0, h->live);
    *log_partition = -INFINITY;
    while (sums.done < sums.terms) {
        const int64_t count = RP_MIN(s->block, sums.terms - sums.done);
        const edge *closing = edge_at(&s->edges, r, r->n - 1, !by_last);
        log_scale = closing->log_scale;
        if (o) {
            copy_rows(s, h->arrivals, o->arrival, 1);
            copy_rows(s, h->departures, o->departure, 1);
            const rp_wide overlap = row_dot(s->terms, o->arrival, o->departure, s->P);
            if (is_zero(overlap)) break;
            log_scale -= rp_wide_log(overlap);
        } else {
            indicate_terms(s, h, states + sums.done, count);
        }
        cross(s->arriving, closing, conditioned, count, s->D, s->plain);
        copy_rows(s, conditioned, s->arriving, count);
        RP_TRY(filter_terms(run, w, r, count, &sums, &total, log_partition));
    }
    *log_partition += log_scale;
    return mark_if_impossible(r, &(ring_output){.marginals = sums.marginals}, *log_partition);
}

static int filter_position(rp_run *run, const filtering_job *job, int thread, int threads,
                           int64_t position) {
    const discrete_call *call = job->plan.call;
    const int64_t index = in_order(job->order, position);
    const ring r = ring_of(call, index), prior = without_evidence(&r);
    worker *w = &job->workers[thread];
    end_messages *o = &w->ends[0];
    ring_output out = output_of(call, &r, index);
    filtered_sums sums = {out.marginals, NULL,
                          job->totals ? job->totals + thread * job->longest : NULL, 0, 0};
    double *log_partition = call->out.log_partition + index;
    int forgets = 0, done = 0;
    if (call->destinations) {
        sums.destinations =
            call->destination_probabilities + r.first_node * call->destination_count;
    } else {
        end_search search = end_search_of(&job->plan, w, threads, &r);
        search.backward_ring = &prior;
        RP_TRY(find_end_messages(run, search, filtering_budget(&job->plan, &r), o, &forgets));
    }
    if (forgets) {
        out.forward_only = 1;
        /* The pieces have evidence, so their memory may be far shorter than the prior's. */
        if (o->memory) o->memory = w->stretches[0].lengths[0];
        RP_TRY(smooth_in_pieces(run, &job->plan, w, threads, &r, o, &out, log_partition, &done));
        if (done) RP_TRY(weigh_by_future(run, w, &r, o, out.marginals, &done));
    }
    if (!forgets && !call->destinations) {
        const int64_t count = live_states(&r, 0, w->history.live);
        if (can_condition_plainly(&job->plan, r.n, count))
            RP_TRY(filter_plainly(run, w, &r, count, out.marginals, log_partition, &done));
    }
    return done ? RP_OK : filter_widely(run, call, w, &r, forgets ? o : NULL, sums, log_partition);
}

static int filter_task(rp_run *run, void *argument, int64_t index, int thread) {
    const filtering_job *job = (const filtering_job *)argument;
    const int64_t first = job->first_alone + index * job->rings_a_task;
    for (int64_t at = first; at < RP_MIN(first + job->rings_a_task, job->plan.call->batch->rings);
         at++)
        RP_TRY(filter_position(run, job, thread, 1, at));
    return RP_OK;
}

static int filter_batch(rp_run *run, const discrete_call *call, rp_arena *arena) {
    const rp_discrete_batch *batch = call->batch;
    const int64_t D = call->model->states, longest = batch_longest(batch);
    filtering_job job = {
        plan_alone(call, NEED_MARGINALS), NULL, NULL, longest, take_order(arena, batch), 0,
        rings_a_task(batch, longest)};
    int threads = useful_workers(call, chain_node_cost(D));
    if (threads > 2) threads = affordable_workers(call, threads, worker_bytes(&job.plan, longest));
    job.workers = take_workers(arena, &job.plan, longest, threads);
    if (D > MOST_ROWS)
        job.totals = (rp_wide *)take(arena, rp_size_mul(threads, longest), sizeof(rp_wide));
    if (!run) return RP_OK;

    sort_rings(job.order, batch);
    for (; job.first_alone < batch->rings; job.first_alone++) {
        if (!takes_all_threads(batch, batch_length(batch, in_order(job.order, job.first_alone)),
                               threads))
            break;
        RP_TRY(filter_position(run, &job, 0, threads, job.first_alone));
    }
    return rp_spread(run, threads, rp_ceil_div(batch->rings - job.first_alone, job.rings_a_task),
                     filter_task, &job);
}

#endif

/* Exact draws, by filtering forward and sampling backward. A ring first draws the state of node 0
 * from its marginal, and is then a chain for each state that was drawn. */
#ifndef RP_DISCRETE_CALLS_SAMPLE_H
#define RP_DISCRETE_CALLS_SAMPLE_H

#include "../strategies/alone.h"
#include "order.h"

typedef struct sampler {
    worker *worker;
    int threads;
    double *filtered;        /* [span + 1][D]: the forward messages of one segment */
    double *checkpoints;     /* [segment][D]: the first of them */
    double *column;          /* a wide row */
    int64_t *members, count; /* the draws that start in one state */
    int64_t top;             /* their nodes from here on have been drawn */
} sampler;

typedef struct sampling_job {
    smoothing_plan plan;
    sampler *samplers;
    int64_t span;                         /* edges in a segment */
    int64_t *order, rings_a_task, shares; /* a ring's draws are split into `shares` tasks */
} sampling_job;

static void take_sampler(sampler *m, rp_arena *arena, const sampling_job *job, int64_t longest) {
    const int64_t D = job->plan.D;
    m->filtered = take_doubles(arena, RP_MIN(longest, job->span + 1) * D);
    m->checkpoints = take_doubles(arena, (longest / job->span + 1) * D);
    m->column = take_rows(arena, 1, D);
    m->members = (int64_t *)take(arena, job->plan.call->draws, sizeof(int64_t));
}

/* The state at which the running sum of `weights` passes uniform * total; never one of weight zero.
 */
RP_INLINE int64_t choose(const double *weights, int64_t D, double total, const double *uniform) {
    double left;
    memcpy(&left, uniform, sizeof left); /* the memory may also be written as integers */
    left *= total;
    int64_t state = 0;
    for (; state + RP_W < D; state += RP_W) {
        const double skipped = v_total(v_load(weights + state));
        if (left < skipped) break;
        left -= skipped;
    }
    while (state < D - 1 && (left -= weights[state]) >= 0) state++;
    while (state > 0 && !(weights[state] > 0)) state--;
    return state;
}

RP_INLINE void put_state(int64_t *place, int64_t state) { memcpy(place, &state, sizeof state); }

/* The place of a draw's state of node 0 in the call's arrays. */
RP_INLINE int64_t draw_at(const discrete_call *call, const ring *r, int64_t draw) {
    return draw * batch_offset(call->batch, call->batch->rings) + r->first_node;
}

/* terms[P] = forward[D] * column[P]; returns their sum. */
RP_INLINE double weigh_column(double *terms, const double *forward, const double *column,
                              int64_t D) {
    vd sum = v_zero();
    for (int64_t j = 0; j < D; j += RP_W) {
        const vd term = v_mul(load_part(forward, D, j, 0), v_load(column + j));
        v_store(terms + j, term);
        sum = v_add(sum, term);
    }
    return v_total(sum);
}

/* One draw's nodes from top - 1 down to `low`, if a row of the edge is one vector. Each lane makes
 * the choice for one state of the next node, so that no choice waits for that state. */
RP_INLINE void draw_by_table(int64_t *states, const double *uniforms, const double *forward,
                             const double *potentials, int64_t top, int64_t low, const int64_t D) {
    int64_t state = states[top];
    for (int64_t node = top - 1; node >= low; node--) {
        vd sums[RP_W], total = v_zero(), chosen = v_zero();
        uint8_t choices[RP_W];
        double uniform;
        memcpy(&uniform, uniforms + node, sizeof uniform);
        forward -= D;
        RP_UNROLL for (int i = 0; i < RP_W; i++) {
            if (i < D) total = v_fma(v_set(forward[i]), v_load(potentials + i * RP_W), total);
            sums[i] = total;
        }
        /* This is below the total, so a state of weight zero is passed over or never reached. */
        const vd bar = v_mul(total, v_set(RP_MIN(uniform, 1 - DBL_EPSILON / 2)));
        RP_UNROLL for (int i = 1; i < RP_W; i++)
            if (i < D) chosen = v_select(v_le(sums[i - 1], bar), v_set(i), chosen);
        v_store_uint8(choices, chosen);
        put_state(states + node, state = choices[state]);
    }
}

/* Draw the nodes below m->top down to `lowest`, from the forward messages in m->filtered, which
 * begin at node `first`. The ring's last node is weighed by end[P]. */
static int draw_segment(rp_run *run, const discrete_call *call, sampler *m, const ring *r,
                        int64_t first, int64_t lowest, const double *end) {
    row_scratch *s = &m->worker->rows;
    const int64_t stride = edge_stride(s->P);
    double *terms = s->terms;
    for (int64_t low; m->top > lowest; m->top = low) {
        const int64_t top = m->top;
        const int is_last = top == r->n;
        low = is_last || r->edge_stride ? top - 1 : RP_MAX(lowest, top - DRAWN_NODES);
        const int by_table = !is_last && s->P == RP_W;
        if (by_table) note_path(r, PATH_DRAWN_BY_TABLE);
        const double *potentials =
            is_last ? end : plain_edge_at(&s->edges, r, low, !by_table)->plain;
        for (int64_t i = 0; i < m->count; i++) {
            const int64_t at = draw_at(call, r, m->members[i]);
            const double *uniforms = call->uniforms + at,
                         *forward = m->filtered + (top - first) * r->D;
            int64_t *states = call->states + at, state = is_last ? 0 : states[top];
            if (by_table)
                WITH_STATES(r->D, draw_by_table(states, uniforms, forward, potentials, top, low, D))
            for (int64_t node = top - 1; !by_table && node >= low; node--) {
                const double total =
                    weigh_column(terms, forward -= r->D, potentials + state * stride, r->D);
                put_state(states + node, state = choose(terms, r->D, total, uniforms + node));
            }
            RP_TRY(rp_tick(run, (top - low) * (40 + r->D)));
        }
    }
    return RP_OK;
}

/* Draw on the tuned paths, a segment at a time. It leaves m->top above `lowest` if they give up. */
static int draw_in_pieces(rp_run *run, const sampling_job *job, sampler *m, const ring *r,
                          end_messages *o, int64_t lowest, double *log_weight) {
    worker *w = m->worker;
    const int64_t D = r->D, last = RP_MAX(rp_ceil_div(r->n - 1, job->span), 1) - 1;
    const size_t bytes = (size_t)D * sizeof(double);
    const ring_output nothing = {0}, kept = {.marginals = m->filtered, .forward_only = 1};
    double *start = w->plain_ends, *end = start + padded(D);
    rp_sum total;
    RP_TRY(prepare_chain(run, &job->plan, w, r, o, &total));
    int done = total.high == total.high;
    /* Up to the last segment, and back again. */
    for (int64_t step = 0; done && step <= 2 * last; step++) {
        const int64_t segment = step <= last ? step : 2 * last - step, first = segment * job->span;
        const ring part = part_of(r, first, RP_MIN(first + job->span + 1, r->n));
        if (step <= last) memcpy(m->checkpoints + segment * D, start, bytes);
        else memcpy(start, m->checkpoints + segment * D, bytes);
        RP_TRY(chain_in_pieces(run, &job->plan, w, m->threads, &part, o->memory, start,
                               step == last ? end : NULL, step < last ? &nothing : &kept, &total,
                               &done));
        if (step == last) *log_weight = rp_sum_value(total);
        if (done && step >= last)
            RP_TRY(draw_segment(run, job->plan.call, m, r, first, RP_MAX(first, lowest), end));
    }
    return RP_OK;
}

/* Draw the same nodes on wide rows. */
static int draw_widely(rp_run *run, const discrete_call *call, sampler *m, const ring *r,
                       const end_messages *o, int64_t lowest, double *log_weight) {
    row_scratch *s = &m->worker->rows;
    history *h = &m->worker->history;
    const int64_t P = s->P;
    int64_t first_state = 0; /* on a chain, any that the closing edge enters has the same column */
    rp_wide weight;
    note_path(r, PATH_WIDE);
    copy_rows(s, h->arrivals, o->arrival, 1);
    copy_rows(s, h->departures, o->departure, 1);
    RP_TRY(walk_forward(run, s, h, r, (wide_route){0}, 1, 1, &weight));
    *log_weight = is_zero(weight) ? -INFINITY : rp_sum_value(s->nats) + rp_wide_log(weight);
    if (is_zero(weight)) return RP_OK;
    while (is_zero(row_get(o->arrival, P, first_state))) first_state++;
    for (int64_t node = r->n - 1; node >= lowest; node--) {
        double *forward;
        RP_TRY(recall(run, s, h, r, node, &forward));
        const edge *e = edge_at(&s->edges, r, node, 1);
        row_flatten(s->plain, forward, P, 0);
        for (int64_t i = 0; node < m->top && i < m->count; i++) {
            const int64_t at = draw_at(call, r, m->members[i]) + node;
            const int64_t next = node == r->n - 1 ? first_state : call->states[at + 1];
            double total = weigh_column(s->terms, s->plain, e->plain + next * e->stride, P);
            if (total < RP_TRUSTED_SUM) {
                for (int64_t j = 0; j < P; j += RP_W)
                    row_store(m->column, P, j, edge_lanes(e, P, next, j));
                total = row_dot(s->terms, forward, m->column, P).mantissa;
            }
            put_state(call->states + at, choose(s->terms, r->D, total, call->uniforms + at));
        }
        RP_TRY(rp_tick(run, m->count * (40 + r->D)));
    }
    return RP_OK;
}

/* Complete the listed draws down to node `lowest`, on the chain between two end messages. */
static int draw_chain(rp_run *run, const sampling_job *job, sampler *m, const ring *r,
                      end_messages *o, int64_t lowest, double *log_weight) {
    m->top = r->n;
    *log_weight = NAN;
    RP_TRY(draw_in_pieces(run, job, m, r, o, lowest, log_weight));
    if (m->top == lowest && r->n > 1) return RP_OK;
    return draw_widely(run, job->plan.call, m, r, o, lowest, log_weight);
}

/* Put the weight of each state of node 0 into m->column, at some scale. */
static int weigh_first_states(rp_run *run, const sampling_job *job, sampler *m, const ring *r) {
    worker *w = m->worker;
    row_scratch *s = &w->rows;
    history *h = &w->history;
    end_messages *o = &w->ends[0];
    const smoothing_plan weighing = plan_alone(job->plan.call, NEED_PARTITION);
    ring_plan way = plan_ring(&job->plan, r);
    double log_partition;
    int forgets, done;
    if (r->n > job->span + 1) way.most_rank = 0; /* its marginals would not fit */
    if (way.transfer) way.budget = r->n / 3;
    RP_TRY(forget_or_factor(run, &job->plan, w, m->threads, r, &way,
                            &(ring_output){.marginals = m->filtered}, &log_partition, &forgets,
                            &done));
    if (forgets) row_multiply(m->column, o->arrival, o->departure, s->P);
    if (done) row_widen(m->column, m->filtered, r->D, 0);
    if (forgets || done) return RP_OK;

    RP_TRY(condition_plainly(run, &weighing, w, r, &(ring_output){0}, &log_partition, &done));
    const int64_t count = live_states(r, 0, h->live);
    rp_wide weights[MOST_ROWS];
    row_indicator(m->column, s->P, 0, 0);
    for (int64_t i = 0; done && i < count; i++)
        row_set(m->column, s->P, h->live[i], rp_wide_of(w->starts[i], 0));
    for (int64_t first = 0; !done && first < count; first += s->block) {
        const int64_t terms = RP_MIN(s->block, count - first);
        indicate_terms(s, h, h->live + first, terms);
        RP_TRY(walk_forward(run, s, h, r, (wide_route){0}, terms, 0, weights));
        for (int64_t i = 0; i < terms; i++)
            row_set(m->column, s->P, h->live[first + i], weights[i]);
    }
    return RP_OK;
}

/* Draws first ... end - 1 of a ring that is not a chain. */
static int draw_ring(rp_run *run, const sampling_job *job, sampler *m, const ring *r, int64_t first,
                     int64_t end, double *log_partition) {
    const discrete_call *call = job->plan.call;
    row_scratch *s = &m->worker->rows;
    end_messages *o = &m->worker->ends[0];
    RP_TRY(weigh_first_states(run, job, m, r));
    row_indicator(s->evidence, s->P, 0, r->D);
    const rp_wide total = row_dot(s->terms, m->column, s->evidence, s->P);
    *log_partition = -INFINITY;
    if (is_zero(total)) return RP_OK;
    for (int64_t draw = first; draw < end; draw++) {
        const int64_t at = draw_at(call, r, draw);
        put_state(call->states + at, choose(s->terms, r->D, total.mantissa, call->uniforms + at));
    }
    /* The weight through one state is that state's share of the ring's. */
    const int64_t witness = call->states[draw_at(call, r, first)];
    const double log_share = log(s->terms[witness] / total.mantissa);
    for (int64_t state = 0; state < r->D; state++) {
        double log_weight;
        m->count = 0;
        for (int64_t draw = first; draw < end; draw++)
            if (call->states[draw_at(call, r, draw)] == state) m->members[m->count++] = draw;
        RP_TRY(rp_tick(run, end - first));
        if (!m->count) continue;
        row_indicator(o->arrival, s->P, state, state + 1);
        copy_rows(s, o->departure, o->arrival, 1);
        RP_TRY(draw_chain(run, job, m, r, o, 1, &log_weight));
        if (state == witness || !(log_weight > -INFINITY)) *log_partition = log_weight - log_share;
        if (!(log_weight > -INFINITY)) break;
    }
    return RP_OK;
}

/* One share of a ring's draws. The first share also reports the ring's weight. */
static int sample_ring(rp_run *run, const sampling_job *job, sampler *m, int64_t index,
                       int64_t share) {
    const discrete_call *call = job->plan.call;
    const int64_t first = share * call->draws / job->shares,
                  end = (share + 1) * call->draws / job->shares;
    worker *w = m->worker;
    ring r = ring_of(call, index);
    double log_partition;
    if (share) r.paths = NULL;
    if (first == end) {
        const smoothing_plan plan = plan_alone(call, NEED_PARTITION);
        RP_TRY(smooth_alone(run, &plan, w, m->threads, &r, &(ring_output){0}, &log_partition));
    } else if (is_chain(&job->plan)) {
        know_end_messages(w, &r, NEED_MARGINALS, &w->ends[0]);
        for (m->count = 0; m->count < end - first; m->count++)
            m->members[m->count] = first + m->count;
        RP_TRY(draw_chain(run, job, m, &r, &w->ends[0], 0, &log_partition));
    } else {
        RP_TRY(draw_ring(run, job, m, &r, first, end, &log_partition));
    }
    if (!share) call->out.log_partition[index] = log_partition;
    if (log_partition > -INFINITY) return RP_OK;
    for (int64_t draw = first; draw < end; draw++)
        for (int64_t node = 0; node < r.n; node++)
            put_state(call->states + draw_at(call, &r, draw) + node, -1);
    return check_evidence(&r);
}

static int sample_task(rp_run *run, void *argument, int64_t index, int thread) {
    const sampling_job *job = (const sampling_job *)argument;
    const int64_t first = index / job->shares * job->rings_a_task;
    for (int64_t at = first; at < RP_MIN(first + job->rings_a_task, job->plan.call->batch->rings);
         at++)
        RP_TRY(sample_ring(run, job, &job->samplers[thread], in_order(job->order, at),
                           index % job->shares));
    return RP_OK;
}

static int sample_batch(rp_run *run, const discrete_call *call, rp_arena *arena) {
    const rp_discrete_batch *batch = call->batch;
    const int64_t D = call->model->states, longest = batch_longest(batch);
    const int threads =
        useful_workers(call, chain_node_cost(D) + (double)call->draws * (double)(40 + D));
    sampling_job job = {plan_alone(call, NEED_MARGINALS), NULL,
                        RP_MAX(SAMPLE_DOUBLES / D, 2),    take_order(arena, batch),
                        rings_a_task(batch, longest),     1};
    worker *workers = take_workers(arena, &job.plan, longest, threads);
    sampler measured;
    job.samplers = (sampler *)take(arena, threads, sizeof(sampler));
    for (int i = 0; i < threads; i++)
        take_sampler(run ? &job.samplers[i] : &measured, arena, &job, longest);
    if (!run) return RP_OK;
    for (int i = 0; i < threads; i++)
        job.samplers[i].worker = &workers[i], job.samplers[i].threads = 1;
    sort_rings(job.order, batch);
    /* A draw depends on its own uniform numbers alone, so this split cannot change the result. */
    if (batch->rings < threads)
        job.shares = RP_MAX(1, RP_MIN(threads, call->draws / DRAWS_A_THREAD));
    if (batch->rings == 1 && job.shares == 1) {
        job.samplers->threads = threads;
        return sample_ring(run, &job, job.samplers, 0, 0);
    }
    return rp_spread(run, threads, rp_ceil_div(batch->rings, job.rings_a_task) * job.shares,
                     sample_task, &job);
}

#endif

/* Plans a job and runs its phases. The plan never depends on the number of workers. */
#include "job.h"

#include "plan.h"

#define GAINS_BYTES (6 << 20) /* of one worker, so that they stay in its cache */
#define MOST_GAINS_BYTES (24 << 20)
#define LONGEST_PIECE 4096
#define GOOD_PIECE 512 /* longer than most models remember */
#define SHORTEST_PIECE 32
#define TASK_NODES 4096 /* short groups are taken together */

typedef struct tasks {
    rp_dynamics_job axis;
    rp_dynamics_plan plan;
    const rp_dynamics_table *table;
    char *memory;
    int64_t worker_size, count, each;
    int workers, phase;
} tasks;

static int64_t pieces_of(const tasks *t, int64_t length) {
    const rp_dynamics_plan *plan = &t->plan;
    const int64_t least = rp_ceil_div(length, plan->held), lanes = t->table->lanes;
    if (plan->rings >= 2 * lanes) return least;
    const int64_t full = length >= 2 * lanes * GOOD_PIECE ? 2 * lanes : lanes;
    const int64_t wanted = rp_round_up(least, rp_ceil_div(full, plan->rings));
    return RP_MAX(least, RP_MIN(wanted, length / SHORTEST_PIECE));
}

static void choose_sizes(tasks *t) {
    rp_dynamics_plan *plan = &t->plan;
    const rp_dynamics_job *job = plan->job;
    const int64_t of_member = job->rings * job->axes.count;
    const int64_t size = RP_MAX(job->d, job->m), lanes = t->table->lanes;
    const int64_t node_bytes = rp_size_mul(job->d * (job->d + 1), 20 * lanes);
    plan->rings = rp_size_mul(job->members, of_member);
    for (int64_t ring = 0; ring < of_member; ring++)
        plan->longest = RP_MAX(plan->longest, rp_ring_span(job, ring).length);
    plan->tile = size == 1 ? 64 : size == 2 ? 32 : size <= 6 ? 16 : size <= 32 ? 4 : 1;
    int64_t held = RP_MIN(RP_MAX(GAINS_BYTES / node_bytes, GOOD_PIECE), LONGEST_PIECE);
    held = RP_MIN(RP_MIN(held, MOST_GAINS_BYTES / node_bytes + 1), plan->longest);
    plan->held = rp_round_up(RP_MAX(held, 1), plan->tile);

    /* A piece's summary would blur which constraints are exact, and is kept in doubles. */
    if (job->filter || job->exact || job->doubled) return;
    const int idle = 2 * plan->rings <= lanes && plan->longest >= 4 * SHORTEST_PIECE;
    const int long_rings = plan->longest > plan->held;
    if (!idle && !(long_rings && (rp_keeps_gains(job) || plan->rings < 2 * lanes))) return;
    for (int64_t ring = 0; ring < of_member; ring++)
        plan->pieces += pieces_of(t, rp_ring_span(job, ring).length);
    plan->pieces = rp_size_mul(plan->pieces, job->members);
}

static int64_t lay_out(tasks *t, const rp_dynamics_job *job, const rp_options *options,
                       void *workspace) {
    rp_dynamics_plan *plan = &t->plan;
    rp_arena arena = rp_arena_on(workspace);
    t->table =
        job->doubled ? &rp_dynamics_doubled : RP_TABLE(rp_dynamics, rp_resolve_backend(options));
    *plan = (rp_dynamics_plan){.job = &t->axis};
    t->axis = rp_one_axis(job, plan->shapes);
    choose_sizes(t);
    if (t->axis.axes.count > 1)
        t->axis.outcomes = (rp_outcome *)rp_take(&arena, plan->rings, sizeof(rp_outcome));
    if (plan->pieces) {
        plan->first_piece = (int64_t *)rp_take(&arena, plan->rings + 1, sizeof(int64_t));
        plan->spans = (rp_span *)rp_take(&arena, plan->pieces, sizeof(rp_span));
        plan->records =
            rp_take_doubles(&arena, rp_size_mul(plan->pieces, t->table->record_size(t->axis.d)));
    }
    const int64_t groups = rp_ceil_div(RP_MAX(plan->rings, plan->pieces), t->table->lanes);
    t->workers = (int)RP_MAX(RP_MIN(rp_resolve_workers(options), groups), 1);
    t->worker_size = t->table->worker_size(plan);
    t->memory = (char *)rp_take(&arena, t->workers, t->worker_size);
    return rp_arena_bytes(&arena);
}

static void cut(tasks *t) {
    rp_dynamics_plan *plan = &t->plan;
    const int64_t axes = plan->job->axes.count;
    int64_t next = 0;
    for (int64_t ring = 0; ring < plan->rings / axes; ring++) {
        rp_span span = rp_ring_span(plan->job, ring * axes);
        const int64_t length = span.length, count = pieces_of(t, length);
        plan->first_piece[ring] = next;
        for (int64_t i = 0; i < count; i++, span.first += span.length) {
            span.length = length / count + (i < length % count);
            for (span.axis = 0; span.axis < axes; span.axis++) plan->spans[next++] = span;
        }
    }
    plan->first_piece[plan->rings / axes] = next;
}

static int run_task(rp_run *run, void *argument, int64_t index, int worker) {
    const tasks *t = (const tasks *)argument;
    const int64_t first = rp_far_apart(index, rp_ceil_div(t->count, t->each), t->workers) * t->each;
    for (int64_t i = first; i < RP_MIN(first + t->each, t->count); i++)
        RP_TRY(t->table->run(run, &t->plan, t->phase, i, t->memory + worker * t->worker_size));
    return RP_OK;
}

/* `count` items of about `nodes` nodes each. */
static int run_phase(rp_run *run, tasks *t, int phase, int64_t count, int64_t nodes) {
    t->phase = phase, t->count = count;
    t->each = rp_ceil_div(TASK_NODES, RP_MAX(nodes, 1) * t->plan.job->d);
    return rp_spread(run, t->workers, rp_ceil_div(count, t->each), run_task, t);
}

static int run_phases(rp_run *run, tasks *t) {
    const rp_dynamics_plan *plan = &t->plan;
    const rp_dynamics_job *job = plan->job;
    const int64_t lanes = t->table->lanes, groups = rp_ceil_div(plan->pieces, lanes);
    for (int64_t ring = 0; ring < plan->rings; ring++) job->outcomes[ring].pieces = 0;
    if (plan->pieces) {
        cut(t);
        RP_TRY(run_phase(run, t, RP_REDUCE, groups, plan->held * lanes));
        RP_TRY(run_phase(run, t, RP_JOIN, plan->rings, plan->pieces / plan->rings));
        if (rp_keeps_gains(job)) {
            RP_TRY(run_phase(run, t, RP_EXPAND, groups, plan->held * lanes));
            RP_TRY(run_phase(run, t, RP_FINISH, plan->rings, plan->pieces / plan->rings));
        }
    }
    return run_phase(run, t, job->filter ? RP_FILTER : RP_WHOLE, rp_ceil_div(plan->rings, lanes),
                     plan->longest * lanes);
}

static void finish_outcomes(const tasks *t, const rp_dynamics_job *job) {
    const int64_t axes = t->axis.axes.count;
    for (int64_t ring = 0; ring < job->members * job->rings; ring++) {
        rp_outcome *found = job->outcomes + ring;
        if (axes > 1) rp_join_outcomes(t->axis.outcomes + ring * axes, axes, found);
        /* A step is found as a prediction plus a correction, and both grow with the misfit of the
         * data. A wild misfit may all be at one node, and it also magnifies the rounding of the
         * noise's root to doubles, which no later precision undoes. */
        const double misfit = found->squares / (double)job->nodes;
        if (misfit > RP_WILD && found->step_error > 0)
            found->step_error = fmax(found->step_error, DBL_EPSILON) * sqrt(found->squares);
        else if (misfit > 1) found->step_error *= sqrt(misfit);
    }
}

int64_t rp_dynamics_job_workspace(const rp_dynamics_job *job, const rp_options *options) {
    tasks t;
    return lay_out(&t, job, options, NULL);
}

int rp_dynamics_job_run(const rp_dynamics_job *job, void *workspace, const rp_options *options) {
    tasks t;
    rp_run run;
    RP_TRY(rp_enter(&run, options));
    lay_out(&t, job, options, workspace);
    const int status = run_phases(&run, &t);
    if (status == RP_OK) finish_outcomes(&t, job);
    return rp_leave(&run, status);
}

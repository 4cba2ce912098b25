/* Splitting a job into parts. Small parts go to the workers whole, and stay in their caches from
 * the first level to the last. A large part shares out its pieces instead. */
#include "plan.h"

#define PART_ENTRIES 32768 /* of a per-node array, in a part of many short rings or copies */
#define LEAST_IN_PART 32   /* rings or copies, to fill the lanes */
#define LARGE_PART (8 * PART_ENTRIES)

static int64_t entries(const rp_job *job, const rp_part *part) {
    int64_t d = job->system.d, each = job->factor_use == RP_FACTOR_REUSE ? d : d * d;
    return rp_size_mul(rp_size_mul(part->nodes, part->copies), each);
}

/* Step to the next part, starting from one that is all zeros; gives 0 after the last. */
static int next_part(const rp_job *job, rp_part *part) {
    if (job->factor_use) { /* a kept factor covers every ring */
        *part = (rp_part){0, job->rings, 0, job->nodes, part->first_copy + part->copies, 1};
        int64_t copies = rp_round_up(PART_ENTRIES / entries(job, part) + 1, LEAST_IN_PART);
        part->copies = RP_MIN(copies, job->copies - part->first_copy);
        return part->copies > 0;
    }
    int64_t first = part->first_ring + part->rings, left = job->rings - first;
    int64_t most_nodes = PART_ENTRIES / (job->system.d * job->system.d);
    *part = (rp_part){first, 0, part->first_node + part->nodes, 0, 0, 1};
    if (!job->lengths) {
        int64_t length = job->nodes / job->rings;
        int64_t rings = rp_round_up(most_nodes / length + 1, length < 1024 ? LEAST_IN_PART : 1);
        part->rings = RP_MIN(rings, left);
        part->nodes = part->rings * length;
    }
    while (job->lengths && part->rings < left &&
           (part->nodes <= most_nodes || (part->rings < LEAST_IN_PART && part->nodes < 8192)))
        part->nodes += job->lengths[first + part->rings++];
    return part->rings > 0;
}

typedef struct schedule {
    const rp_job *job;
    int backend, workers, small_workers;
    int64_t small_count, small_size; /* small parts, and the workspace of each worker on them */
    rp_part *small;
    char *memory;
} schedule;

/* Sharing out whole parts needs enough of them to balance. */
static int is_large(const rp_job *job, const rp_part *part) {
    int64_t share = rp_size_mul(part->nodes, part->copies);
    return share == rp_size_mul(job->nodes, job->copies) ||
           (entries(job, part) >= LARGE_PART && share > job->nodes / 32 * job->copies);
}

static int64_t measure(const schedule *s, const rp_part *part, int workers, rp_arena *kept) {
    rp_plan plan;
    rp_arena work = rp_arena_on(NULL);
    rp_plan_lay_out(&plan, s->job, part, s->backend, workers, &work, kept);
    return rp_size_add(work.used, RP_ALIGNMENT);
}

static int64_t lay_out(schedule *s, const rp_job *job, const rp_options *options, void *memory) {
    rp_arena arena = rp_arena_on(memory), kept = rp_arena_on(NULL);
    rp_part part = {0}, measured = {0};
    int64_t large_size = 0;
    *s = (schedule){job, rp_resolve_backend(options), rp_resolve_workers(options), 0, 0, 0, 0, 0};
    while (next_part(job, &part)) {
        int large = is_large(job, &part);
        s->small_count += !large;
        int ragged = job->lengths && !job->factor_use;
        if (!ragged && part.rings == measured.rings && part.copies == measured.copies) continue;
        measured = part;
        int64_t size = measure(s, &part, large ? s->workers : 1, &kept);
        int64_t *largest = large ? &large_size : &s->small_size;
        *largest = RP_MAX(*largest, size);
    }
    s->small_workers = (int)RP_MIN(s->workers, s->small_count);
    s->small = (rp_part *)rp_take(&arena, s->small_count, sizeof(rp_part));
    int64_t small_total = rp_size_mul(s->small_size, s->small_workers);
    s->memory = (char *)rp_take(&arena, RP_MAX(large_size, small_total), 1);
    return rp_arena_bytes(&arena);
}

int64_t rp_job_workspace(const rp_job *job, const rp_options *options) {
    schedule s;
    return job->rings && job->copies ? lay_out(&s, job, options, NULL) : 0;
}

int64_t rp_job_factor_size(const rp_job *job, const rp_options *options) {
    schedule s = {job, rp_resolve_backend(options), 1, 0, 0, 0, NULL, NULL};
    rp_part whole = {0, job->rings, 0, job->nodes, 0, 1};
    rp_arena kept = rp_arena_on(NULL);
    if (job->rings) measure(&s, &whole, 1, &kept);
    return rp_arena_bytes(&kept);
}

static int run_part(rp_run *run, const schedule *s, const rp_part *part, int workers,
                    void *memory) {
    rp_plan plan;
    rp_arena work = rp_arena_on(memory), kept = rp_arena_on(s->job->factor);
    rp_plan_lay_out(&plan, s->job, part, s->backend, workers, &work, &kept);
    return rp_plan_run(run, &plan, s->job, part);
}

static int run_small_part(rp_run *run, void *argument, int64_t index, int worker) {
    const schedule *s = (const schedule *)argument;
    const rp_part *part = s->small + rp_far_apart(index, s->small_count, s->small_workers);
    return run_part(run, s, part, 1, s->memory + worker * s->small_size);
}

static int run_parts(rp_run *run, schedule *s) {
    rp_part part = {0};
    for (int64_t small = 0; next_part(s->job, &part);) {
        if (is_large(s->job, &part)) RP_TRY(run_part(run, s, &part, s->workers, s->memory));
        else s->small[small++] = part;
    }
    return rp_spread(run, s->small_workers, s->small_count, run_small_part, s);
}

int rp_job_run(const rp_job *job, void *workspace, const rp_options *options) {
    rp_run run;
    schedule s;
    if (!job->rings || !job->copies) return RP_OK;
    RP_TRY(rp_enter(&run, options));
    lay_out(&s, job, options, workspace);
    return rp_leave(&run, run_parts(&run, &s));
}

/* Whether one scalar ring is so diagonally dominant that it is well conditioned without a trial. */
static int is_dominant(const rp_job *job, const rp_options *options) {
    const rp_blocks diagonal = job->system.diagonal, coupling = job->system.coupling;
    const int64_t n = diagonal.count;
    if (job->system.d > 1 || job->system.y.data || coupling.count != n) return 0;
    if (n > 1 && (job->rings > 1 || n != job->nodes)) return 0;
    const rp_gaussian_table *table = RP_TABLE(rp_gaussian, rp_resolve_backend(options));
    return table->dominates(diagonal.data, coupling.data + n - 1, coupling.data, 1) &&
           table->dominates(diagonal.data + 1, coupling.data, coupling.data + 1, n - 1);
}

/* The sign of a last, tiny pivot is down to rounding, and a matrix can be nearly singular with no
 * small pivot at all. But elimination is backward stable: it succeeds on J - t diag(J) if the
 * scaled J has no eigenvalue below t, give or take a few roundings. */
int rp_gaussian_classify(const rp_job *job, rp_summary *trials, void *workspace,
                         const rp_options *options) {
    const double rounding = 8 * DBL_EPSILON * (double)(job->system.d + 1);
    const double shifts[] = {RP_ILL_CONDITIONED_BELOW, rounding, -256 * rounding};
    rp_job trial = *job;
    trial.summaries = trials;
    for (int64_t ring = 0; ring < job->rings; ring++)
        job->summaries[ring] = (rp_summary){0, 0, 0, 0, 0, -1, RP_WELL_CONDITIONED};
    if (job->rings && is_dominant(job, options)) return RP_OK;
    for (int verdict = RP_WELL_CONDITIONED, open = 1; open && verdict < RP_INDEFINITE; verdict++) {
        trial.system.shift = shifts[verdict];
        RP_TRY(rp_job_run(&trial, workspace, options));
        open = 0;
        for (int64_t ring = 0; ring < job->rings; ring++) {
            rp_summary *summary = job->summaries + ring;
            if (summary->verdict != verdict || trials[ring].failed < 0) continue;
            if (++summary->verdict >= RP_SINGULAR) summary->failed = trials[ring].failed;
            open = 1;
        }
    }
    return RP_OK;
}

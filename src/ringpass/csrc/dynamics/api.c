/* The public C interface to dynamics: argument checks around jobs of one ring. */
#include "../common/tolerances.h"
#include "../../include/ringpass/gaussian.h"
#include "axes.h"
#include "job.h"
#include "loops.h"

#define LARGEST_DIMENSION (1 << 15) /* keeps a node's work within 64 bits */

typedef struct call {
    rp_dynamics_job job, prior; /* the second is a ring's, without observations */
    rp_outcome outcome;
    double *roots, *initial_root, *weights, *spare;
    int64_t *ranks;
    void *workspace;
} call;

static int fits(rp_blocks blocks, int64_t nodes, int optional) {
    return blocks.data ? blocks.count == 1 || blocks.count == nodes : optional;
}

static rp_field field_of(rp_blocks blocks, int64_t size) {
    return (rp_field){blocks.data, 0, blocks.count > 1 ? size : 0};
}

static int is_usable(const rp_dynamics *model, const rp_gaussian_observations *given) {
    if (!model || !given || !given->y) return 0;
    const int64_t n = model->nodes, d = model->dimension, m = given->width, size = RP_MAX(d, m);
    return n >= 1 && d >= 1 && m >= 1 && size <= LARGEST_DIMENSION &&
           rp_size_mul(n, 64 * size * size) < RP_TOO_LARGE && fits(model->transition, n, 0) &&
           fits(model->noise, n, 0) && fits(model->offset, n, 1) &&
           (model->periodic || model->initial_covariance) && fits(given->covariance, n, 0) &&
           fits(given->matrix, n, m == d);
}

/* A filter follows a ring's prior as a chain, which the job without observations finds. */
static void open_ring(call *c, rp_arena *arena) {
    rp_dynamics_job *job = &c->job;
    const int64_t d = job->d, block = d * d, all = job->nodes * block;
    const rp_posterior_edges edges = {rp_take_doubles(arena, all), rp_take_doubles(arena, all / d),
                                      rp_take_doubles(arena, all), rp_take_doubles(arena, all)};
    const rp_posterior_edges first = {NULL, rp_take_doubles(arena, d), NULL,
                                      rp_take_doubles(arena, block)};
    c->prior.keeps_posterior = 1, c->prior.new_edges = edges, c->prior.new_prior = first;
    c->prior.new_prior_weights = rp_take_doubles(arena, d);
    job->edges = (rp_edges){{edges.transition, 0, block},
                            {edges.offset, 0, d},
                            {edges.loading, 0, block},
                            {edges.root, 0, block}};
    job->prior.offset.data = first.offset, job->prior.root.data = first.root;
    job->prior_weights.data = c->prior.new_prior_weights;
    job->closed = 0;
}

/* Enough for a job whatever its noise and its axes turn out to be, and whichever outputs are asked
 * for. */
static int64_t largest_workspace(rp_dynamics_job job, const rp_options *options) {
    double wanted = 0;
    int64_t largest = 0;
    for (job.axes.count = 1; job.axes.count <= job.d; job.axes.count++) {
        if (!rp_may_split(&job, job.axes.count)) continue;
        for (int variant = 0; variant < 8; variant++) {
            job.exact = variant & 1, job.doubled = variant & 4;
            job.means = variant & 2 ? &wanted : NULL;
            const int64_t size = rp_dynamics_job_workspace(&job, options);
            largest = size < 0 ? RP_TOO_LARGE : RP_MAX(largest, size);
        }
    }
    return largest;
}

static int64_t lay_out(call *c, const rp_dynamics *model, const rp_gaussian_observations *given,
                       int filter, void *workspace, const rp_options *options) {
    if (rp_resolve_backend(options) < 0 || !is_usable(model, given)) return -1;
    const int64_t d = model->dimension, m = given->width, size = RP_MAX(d, m);
    rp_arena arena = rp_arena_on(workspace);
    rp_dynamics_job *job = &c->job;
    c->roots = rp_take_doubles(&arena, model->noise.count * d * d);
    c->ranks = (int64_t *)rp_take(&arena, model->noise.count, sizeof(int64_t));
    c->initial_root = rp_take_doubles(&arena, d * d), c->weights = rp_take_doubles(&arena, d);
    c->spare = rp_take_doubles(&arena, 2 * size * (size + 1));
    *job = (rp_dynamics_job){.d = d, .m = 1, .members = 1, .rings = 1, .nodes = model->nodes};
    job->closed = model->periodic != 0, job->independent = 1, job->outcomes = &c->outcome;
    job->edges.transition = field_of(model->transition, d * d);
    job->edges.offset = field_of(model->offset, d);
    job->edges.root = field_of((rp_blocks){c->roots, model->noise.count}, d * d);
    job->prior.offset.data = model->periodic ? NULL : model->initial_mean;
    job->prior.root.data = c->initial_root, job->prior_weights.data = c->weights;
    c->prior = *job;
    job->m = m, job->independent = m == 1, job->filter = filter;
    job->y = (rp_field){given->y, 0, m};
    job->matrix = field_of(given->matrix, m * d), job->noise = field_of(given->covariance, m * m);
    if (filter && model->periodic) open_ring(c, &arena);
    const int64_t own = largest_workspace(*job, options),
                  prior = largest_workspace(c->prior, options);
    c->workspace = rp_take(&arena, RP_MAX(own, prior), 1);
    return rp_arena_bytes(&arena);
}

static int is_finite(const double *values, int64_t count) {
    for (int64_t i = 0; values && i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

static int factor_start(call *c, const rp_dynamics *model, const rp_options *options) {
    const int64_t d = model->dimension;
    double *known = c->spare + d * (d + 2);
    int64_t rank;
    for (int64_t i = 0; i < d; i++) {
        c->weights[i] = !model->periodic && model->initial_covariance[i * d + i] != INFINITY;
        for (int64_t j = 0; j <= i; j++)
            known[i * d + j] =
                c->weights[i] * c->weights[j] != 0 ? model->initial_covariance[i * d + j] : 0;
        if (!is_finite(known + i * d, i + 1)) return RP_BAD_VALUE;
    }
    RP_TRY(rp_covariance_roots(known, 1, d, c->initial_root, &rank, c->spare, options));
    for (int64_t i = 0; i < d; i++) c->initial_root[i * d + i] += 1 - c->weights[i];
    return rank < 0 ? RP_NOT_POSITIVE_DEFINITE : RP_OK;
}

/* Take the roots of the covariances, and see whether any observation is exact. */
static int factor(call *c, const rp_dynamics *model, rp_blocks errors, int64_t *node,
                  const rp_options *options) {
    const int64_t d = model->dimension, m = c->job.m;
    if (!is_finite(model->noise.data, model->noise.count * d * d) ||
        !is_finite(errors.data, errors.count * m * m))
        return RP_BAD_VALUE;
    RP_TRY(rp_covariance_roots(model->noise.data, model->noise.count, d, c->roots, c->ranks,
                               c->spare, options));
    for (*node = 0; *node < model->noise.count; ++*node)
        if (c->ranks[*node] < 0) return RP_NOT_POSITIVE_DEFINITE;
    for (*node = 0; *node < errors.count; ++*node) {
        RP_TRY(rp_covariance_roots(errors.data + *node * m * m, 1, m, c->spare + m * (m + 2),
                                   c->ranks, c->spare, options));
        if (*c->ranks < 0) return RP_NOT_POSITIVE_DEFINITE;
        c->job.exact |= *c->ranks < m;
    }
    *node = 0;
    RP_TRY(factor_start(c, model, options));
    *node = -1;
    return RP_OK;
}

static int is_rough(const rp_outcome *found) { return rp_troubles(found) & RP_ROUGH; }

/* Run a job, and again in twice the precision if it needs that. */
static int solve(call *c, rp_dynamics_job *job, const rp_options *options) {
    const rp_outcome *found = &c->outcome;
    RP_TRY(rp_find_axes(job, options));
    RP_TRY(rp_dynamics_job_run(job, c->workspace, options));
    job->doubled = is_rough(found) || (job->closed && found->free != 0);
    if (job->doubled) RP_TRY(rp_dynamics_job_run(job, c->workspace, options));
    if (!isfinite(found->squares + found->volume)) return RP_BAD_VALUE;
    return found->contradictions != 0 ? RP_IMPOSSIBLE : RP_OK;
}

static int infer(const rp_dynamics *model, const rp_gaussian_observations *given, int filter,
                 double *const outputs[3], rp_gaussian_report *report, void *workspace,
                 int64_t workspace_size, const rp_options *options) {
    call c;
    rp_gaussian_report spare;
    const rp_outcome *found = &c.outcome;
    double normaliser = 0;
    if (!report) report = &spare;
    *report = (rp_gaussian_report){NAN, NAN, -1, 0};
    if (rp_resolve_backend(options) < 0) return RP_BAD_BACKEND;
    const int64_t needed = lay_out(&c, model, given, filter, NULL, options);
    if (needed < 0 || !workspace || (outputs[1] && !outputs[0]) || (outputs[2] && !outputs[1]))
        return RP_BAD_ARGUMENT;
    if (workspace_size < needed) return RP_SMALL_WORKSPACE;
    lay_out(&c, model, given, filter, workspace, options);
    RP_TRY(factor(&c, model, given->covariance, &report->node, options));
    if (model->periodic) {
        RP_TRY(solve(&c, &c.prior, options));
        normaliser = found->free != 0 || is_rough(found) ? NAN
                     : filter                            ? 0
                                                         : found->squares + found->volume;
    }
    c.job.means = outputs[0], c.job.covariances = outputs[1], c.job.cross_covariances = outputs[2];
    RP_TRY(solve(&c, &c.job, options));
    report->ill_conditioned = is_rough(found);
    if (found->free == 0)
        report->log_likelihood = (normaliser - found->squares - found->volume) / 2;
    if (found->free == 0 || filter) return RP_OK;
    report->node = 0;
    return RP_NOT_POSITIVE_DEFINITE;
}

int64_t rp_dynamics_smooth_workspace(const rp_dynamics *model,
                                     const rp_gaussian_observations *observations,
                                     const rp_options *options) {
    call c;
    return lay_out(&c, model, observations, 0, NULL, options);
}

int rp_dynamics_smooth(const rp_dynamics *model, const rp_gaussian_observations *observations,
                       double *means, double *covariances, double *cross_covariances,
                       rp_gaussian_report *report, void *workspace, int64_t workspace_size,
                       const rp_options *options) {
    double *const outputs[3] = {means, covariances, cross_covariances};
    return infer(model, observations, 0, outputs, report, workspace, workspace_size, options);
}

int64_t rp_dynamics_filter_workspace(const rp_dynamics *model,
                                     const rp_gaussian_observations *observations,
                                     const rp_options *options) {
    call c;
    return lay_out(&c, model, observations, 1, NULL, options);
}

int rp_dynamics_filter(const rp_dynamics *model, const rp_gaussian_observations *observations,
                       double *means, double *covariances, rp_gaussian_report *report,
                       void *workspace, int64_t workspace_size, const rp_options *options) {
    double *const outputs[3] = {means, covariances, NULL};
    return infer(model, observations, 1, outputs, report, workspace, workspace_size, options);
}

/* The one computation behind every call on dynamics in covariance form.
 *
 * Each ring has a parameter t of d dimensions, which is its first node or, with pinned ends, its
 * last. With u standard normal and drawn anew each time:
 *
 *     t      = prior.offset + prior.root u          where `prior_weights` is zero, u is flat
 *     x[0]   = t, or start.offset + start.transition t + start.root u
 *     x[k+1] = offset[k] + transition[k] x[k] + loading[k] t + root[k] u
 *     x[n]   = t                                    if `closed`
 *     y[k]   = matrix[k] x[k] + an error of covariance noise[k]
 *
 * A square-root information filter (Dyer and McReynolds) runs backward and leaves the posterior in
 * the same form, which a forward pass then follows. Neither inverts a transition or a covariance,
 * and no variance is ever a difference of two others. */
#ifndef RP_DYNAMICS_JOB_H
#define RP_DYNAMICS_JOB_H

#include "../common/run.h"
#include "../common/tolerances.h"

/* Entry (member, node) begins `member` * member_step + `node` * node_step doubles into `data`.
 * A step is zero or leaves no gap.
 * For what a ring has once, the place of the node is taken by the ring's number in its member. */
typedef struct rp_field {
    const double *data;
    int64_t member_step, node_step;
} rp_field;

/* Roots are upper triangular. `offset` and `loading` may be null. */
typedef struct rp_edges {
    rp_field transition, offset, loading, root;
} rp_edges;

typedef struct rp_posterior_edges {
    double *transition, *offset, *loading, *root;
} rp_posterior_edges;

/* What became of one ring. All are doubles, so that they travel in vector lanes. */
typedef struct rp_outcome {
    double squares, volume; /* they add up to -2 log of the integral over all states */
    double repeats;         /* exact constraints that were already known */
    double contradictions;  /* those of them that disagree */
    double doubts;          /* signs that a covariance has lost too many digits */
    double mean_error;      /* what rounding may have done to the means, in standard errors */
    double root_error;      /* the same for the part of the standard errors that is due to t */
    double step_error;      /* the same for steps whose variance the observations shrink */
    double free;            /* flat directions that nothing determines */
    double pieces, skipped; /* the pieces that it was cut in, and those that it forgot within */
    double axes, steady;    /* the axes that it was split in, and the nodes that were played back */
} rp_outcome;

/* What an outcome calls for. A rough ring may have lost digits, and a far one's means would gain
 * from being refined. */
enum { RP_ROUGH = 1, RP_FAR = 2, RP_FREE = 4, RP_CONTRADICTED = 8 };

RP_INLINE int rp_troubles(const rp_outcome *found) {
    const int fine = found->mean_error + found->root_error + found->step_error <= RP_ROOT_ERROR &&
                     found->doubts == 0 && isfinite(found->squares + found->volume);
    return (fine ? 0 : RP_ROUGH) | (found->mean_error > RP_MEAN_ERROR ? RP_FAR : 0) |
           (found->free != 0 ? RP_FREE : 0) | (found->contradictions != 0 ? RP_CONTRADICTED : 0);
}

/* See axes.h. Interleaved components take turns between the axes; others come axis by axis. */
typedef struct rp_axes {
    int64_t count; /* zero counts as one */
    int states_interleaved, observations_interleaved;
} rp_axes;

typedef struct rp_dynamics_job {
    int64_t d, m;
    rp_axes axes;
    int64_t members, rings, nodes; /* `rings` and `nodes` count those of one member */
    const int64_t *starts;         /* rings + 1 node numbers; null for one ring a member */
    int closed;
    rp_edges edges;                      /* one for every node; a chain's last is arbitrary */
    rp_edges start;                      /* left out if its transition is null; has no loading */
    rp_edges prior;                      /* has an offset and a root only */
    rp_field prior_weights, prior_means; /* of its u; the means may be null */
    rp_field y, matrix, noise;           /* without y, m is 1; without a matrix, the identity */
    int independent;                     /* `noise` holds m variances, not an m x m covariance */
    int exact;                           /* `noise` may be singular */
    const double *floors; /* if not null, m variances that stand in for exact components */
    int doubled;          /* compute in twice the precision */
    int filter;           /* condition each node on the observations up to its own only */

    /* Outputs, of which any may be null. The covariances need the means. */
    double *means, *covariances, *cross_covariances;
    /* In place of those: the posterior as a model, whose loadings are always written. */
    int keeps_posterior;
    rp_posterior_edges new_edges, new_start, new_prior;
    double *new_prior_weights;
    rp_outcome *outcomes; /* members x rings */
} rp_dynamics_job;

int64_t rp_dynamics_job_workspace(const rp_dynamics_job *job, const rp_options *options);

/* A ring that fails says so in its outcome, and leaves the others alone. */
int rp_dynamics_job_run(const rp_dynamics_job *job, void *workspace, const rp_options *options);

#endif

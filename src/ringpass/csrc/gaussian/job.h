/* The one computation behind every exact Gaussian call: block elimination on a batch of rings. */
#ifndef RP_GAUSSIAN_JOB_H
#define RP_GAUSSIAN_JOB_H

#include "../../include/ringpass/gaussian.h"
#include "../common/run.h"
#include "../common/tolerances.h"

/* J (x - mean) = rhs + H' R^-1 (y - H mean), where J is the ring's precision plus H' R^-1 H.
 * Nodes are numbered through all rings and then through all copies; node i takes entry
 * i % count of an rp_blocks. Whatever is null is left out. */
typedef struct rp_system {
    int64_t d, m;
    rp_blocks diagonal, coupling, mean, rhs;
    rp_blocks y, matrix, noise;
    int independent_noise; /* `noise` holds m variances, not an m x m covariance */
    double shift;          /* J's diagonal entries are multiplied by 1 - shift */
    int draw;              /* `x` arrives with standard normal deviates and leaves with a sample */
    double *x, *covariances, *cross_covariances;
} rp_system;

/* Judged on the smallest eigenvalue of J scaled to a unit diagonal. */
enum { RP_WELL_CONDITIONED, RP_ILL_CONDITIONED, RP_SINGULAR, RP_INDEFINITE };

/* Sums over one ring, or over one piece of it. With e = x - mean and M the prior precision: */
typedef struct rp_summary {
    double log_determinant; /* of J */
    double inflation;       /* sum of J[i, i] J^-1[i, i], which bounds 1 / that eigenvalue */
    double deviance;        /* -2 log p(y | x); not finite if x is not */
    double energy;          /* e' M e */
    double energy_scale;    /* sum of M[i, i] e[i]^2, the size of the terms that cancel in it */
    int64_t failed;         /* first node without a positive pivot, or -1 */
    int64_t verdict;        /* from rp_gaussian_classify */
} rp_summary;

enum { RP_FACTOR_DISCARD, RP_FACTOR_KEEP, RP_FACTOR_REUSE };

typedef struct rp_job {
    rp_system system;
    int64_t rings, nodes;   /* `nodes` counts all rings of one copy */
    const int64_t *lengths; /* null if the rings are equally long */
    int64_t copies;         /* right-hand sides; more than one needs RP_FACTOR_REUSE */
    int factor_use;
    void *factor;
    rp_summary *summaries; /* copies x rings */
} rp_job;

int64_t rp_job_factor_size(const rp_job *job, const rp_options *options);
int64_t rp_job_workspace(const rp_job *job, const rp_options *options);

/* A ring that fails says so in its summary, and leaves the others alone. */
int rp_job_run(const rp_job *job, void *workspace, const rp_options *options);

/* Give each ring of a job without outputs its verdict, and `failed` if that is RP_SINGULAR or
 * worse. `trials` is room for one more summary a ring. */
int rp_gaussian_classify(const rp_job *job, rp_summary *trials, void *workspace,
                         const rp_options *options);

#endif

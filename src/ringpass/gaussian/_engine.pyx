"""The C engine for dynamics. Callers pass checked, C-ordered arrays of the right shapes.

The first two axes of an input are members and nodes (or rings); one of length 1 is shared.
"""

from libc.stdint cimport int64_t
from libc.string cimport memset

from ringpass._common._runtime cimport Call, address, start_call
from ringpass.capi cimport rp_options

import numpy as np


cdef extern from "dynamics/job.h" nogil:
    ctypedef struct rp_field:
        const double *data
        int64_t member_step, node_step

    ctypedef struct rp_edges:
        rp_field transition, offset, loading, root

    ctypedef struct rp_posterior_edges:
        double *transition
        double *offset
        double *loading
        double *root

    ctypedef struct rp_outcome:
        pass

    ctypedef struct rp_dynamics_job:
        int64_t d, m, members, rings, nodes
        const int64_t *starts
        int closed, independent, exact, doubled, filter, keeps_posterior
        const double *floors
        rp_edges edges, start, prior
        rp_field prior_weights, prior_means, y, matrix, noise
        double *means
        double *covariances
        double *cross_covariances
        rp_posterior_edges new_edges, new_start, new_prior
        double *new_prior_weights
        rp_outcome *outcomes

    enum:
        RP_ROUGH, RP_FAR, RP_FREE, RP_CONTRADICTED

    int rp_troubles(const rp_outcome *found)
    int64_t rp_dynamics_job_workspace(const rp_dynamics_job *job, const rp_options *options)
    int rp_dynamics_job_run(const rp_dynamics_job *job, void *workspace, const rp_options *options)


cdef extern from "dynamics/axes.h" nogil:
    int rp_find_axes(rp_dynamics_job *job, const rp_options *options)


cdef extern from "dynamics/loops.h" nogil:
    int rp_covariance_roots(
        const double *covariances, int64_t count, int64_t d, double *roots, int64_t *ranks,
        double *spare, const rp_options *options,
    )
    int rp_follow_edges(
        const rp_dynamics_job *job, int64_t copies, const double *t, double *x,
        const rp_options *options,
    )
    int rp_exact_residuals(
        rp_field plus, rp_field matrix, rp_field x, rp_field minus, int64_t members, int64_t nodes,
        int64_t rows, int64_t columns, double *out, const rp_options *options,
    )
    int rp_precision_edges(
        rp_field diagonal, rp_field coupling, int64_t n, int64_t d, rp_posterior_edges out,
        double *rest, int64_t *failed, double *spare, const rp_options *options,
    )


cdef extern from "common/tolerances.h":
    double RP_MEAN_ERROR, RP_ROOT_ERROR


MEAN_ERROR = RP_MEAN_ERROR
ROOT_ERROR = RP_ROOT_ERROR
ROUGH, FAR, FREE, CONTRADICTED = RP_ROUGH, RP_FAR, RP_FREE, RP_CONTRADICTED

# The layout of rp_outcome.
OUTCOME = np.dtype([
    (name, "f8") for name in """
    squares volume repeats contradictions doubts mean_error root_error step_error free
    pieces skipped axes steady
    """.split()
])


cdef rp_field field(object array) except *:
    if array is None:
        return rp_field(NULL, 0, 0)
    cdef int64_t members = array.shape[0], nodes = array.shape[1]
    cdef int64_t size = <int64_t>array.size // max(members * nodes, 1)
    return rp_field(<double *>address(array), (members > 1) * nodes * size, (nodes > 1) * size)


cdef rp_edges edges(object given) except *:
    transition, offset, loading, root = given
    return rp_edges(field(transition), field(offset), field(loading), field(root))


cdef inline double *doubles(object array) except? NULL:
    return <double *>address(array)


cdef rp_posterior_edges new_edges(object given) except *:
    transition, offset, loading, root = given
    return rp_posterior_edges(doubles(transition), doubles(offset), doubles(loading), doubles(root))


cdef object describe(rp_dynamics_job *job, object form, object observed):
    """Gives what must be kept alive."""
    memset(job, 0, sizeof(rp_dynamics_job))
    job.d, job.m = form.d, 1
    job.members, job.rings, job.nodes = observed.members, observed.rings, observed.nodes
    job.edges = edges(form.edges)
    if observed.lengths is None:
        return None
    starts = np.concatenate([[0], np.cumsum(observed.lengths)]).astype(np.int64)
    job.starts = <int64_t *>address(starts)
    return starts


def run(
    form, observed, int workers, means=None, covariances=None, cross_covariances=None,
    posterior=None, bint filtering=False,
):
    """Fill whichever outputs are given. Gives an outcome for each member and ring."""
    cdef rp_dynamics_job job
    cdef Call call = start_call(workers)
    cdef int status
    _starts = describe(&job, form, observed)
    outcomes = np.empty((job.members, job.rings), OUTCOME)
    if not outcomes.size:
        return outcomes
    job.closed, job.filter, job.independent = form.closed, filtering, True
    job.start, job.prior = edges(form.start), edges(form.prior)
    job.prior_weights, job.prior_means = field(form.prior_weights), field(form.prior_means)
    job.doubled, job.floors = form.effort.doubled, doubles(form.effort.floors)
    if observed.y is not None:
        job.m, job.exact = observed.y.shape[2], observed.exact
        job.y, job.noise = field(observed.y), field(observed.noise)
        job.matrix, job.independent = field(observed.matrix), observed.noise.ndim == 3
    job.means, job.covariances = doubles(means), doubles(covariances)
    job.cross_covariances = doubles(cross_covariances)
    if posterior is not None:
        job.keeps_posterior = True
        job.new_edges, job.new_start = new_edges(posterior.edges), new_edges(posterior.start)
        job.new_prior = new_edges(posterior.prior)
        job.new_prior_weights = doubles(posterior.prior_weights)
    job.outcomes = <rp_outcome *>address(outcomes)
    if job.d > 1:
        with nogil:
            status = rp_find_axes(&job, &call.options)
        call.finish(status)
    cdef void *workspace = call.workspace(rp_dynamics_job_workspace(&job, &call.options))
    with nogil:
        status = rp_dynamics_job_run(&job, workspace, &call.options)
    call.finish(status)
    return outcomes


def troubles(outcomes, unsigned char[:, ::1] each=None):
    """The flags ROUGH, FAR, FREE and CONTRADICTED that any ring has; `each` gets every ring's."""
    cdef rp_outcome *found = <rp_outcome *>address(outcomes)
    cdef int64_t members = outcomes.shape[0], rings = outcomes.shape[1], member, ring
    cdef int own, flags = 0
    for member in range(members):
        for ring in range(rings):
            own = rp_troubles(found + member * rings + ring)
            flags |= own
            if each is not None:
                each[member, ring] = own
    return flags


def follow(form, observed, t, x, int workers):
    """Turn deviates into states in place, given each ring's first node and parameter."""
    cdef rp_dynamics_job job
    cdef Call call = start_call(workers)
    cdef int status
    _starts = describe(&job, form, observed)
    cdef int64_t copies = len(x)
    cdef double *parameters = doubles(t)
    cdef double *states = doubles(x)
    with nogil:
        status = rp_follow_edges(&job, copies, parameters, states, &call.options)
    call.finish(status)


def roots(covariances):
    """Upper triangular roots of a stack of blocks, and their ranks: -1 if indefinite."""
    cdef Call call = start_call(1)
    cdef int64_t count = len(covariances), d = covariances.shape[1]
    cdef int status
    found, ranks = np.empty(covariances.shape), np.empty(count, np.int64)
    cdef double *given = doubles(covariances)
    cdef double *to = doubles(found)
    cdef int64_t *rank = <int64_t *>address(ranks)
    cdef double *spare = <double *>call.workspace(8 * d * (d + 2))
    with nogil:
        status = rp_covariance_roots(given, count, d, to, rank, spare, &call.options)
    call.finish(status)
    return found, ranks


def residuals(plus, matrix, x, minus):
    """``plus + matrix @ x - minus`` at every node of x, rounded only once. `plus` may be None."""
    cdef Call call = start_call(1)
    cdef int64_t members = x.shape[0], nodes = x.shape[1], columns = x.shape[2]
    cdef int64_t rows = matrix.shape[2]
    cdef rp_field a = field(plus), b = field(matrix), c = field(x), e = field(minus)
    cdef int status
    found = np.empty((members, nodes, rows))
    cdef double *to = doubles(found)
    with nogil:
        status = rp_exact_residuals(a, b, c, e, members, nodes, rows, columns, to, &call.options)
    call.finish(status)
    return found


def precision_edges(diagonal, coupling, int64_t n, out, rest):
    """Fill the edges of a precision given its first node. Gives a node that fails, or -1."""
    cdef Call call = start_call(1)
    cdef int64_t d = len(rest), failed = -1
    cdef rp_field own = field(diagonal), ties = field(coupling)
    cdef rp_posterior_edges to = new_edges(out)
    cdef double *left = doubles(rest)
    cdef double *spare = <double *>call.workspace(32 * d * d)
    cdef int status
    with nogil:
        status = rp_precision_edges(own, ties, n, d, to, left, &failed, spare, &call.options)
    call.finish(status)
    return failed

"""The exact dense algorithms of the C kernels, on arrays that `DenseEdges` has checked."""

cimport cython
from cpython.buffer cimport (
    PyBUF_STRIDES,
    PyBuffer_IsContiguous,
    PyBuffer_Release,
    PyObject_GetBuffer,
)
from libc.stdint cimport int64_t, uint32_t, uintptr_t
from libc.string cimport memset

from ringpass._common._runtime cimport Call, address, start_call
from ringpass.capi cimport (
    RP_BAD_ARGUMENT,
    RP_BAD_VALUE,
    RP_IMPOSSIBLE,
    RP_OK,
    rp_discrete_batch,
    rp_discrete_smoothing,
    rp_options,
    rp_potentials,
)

from numpy import dtype, empty, float64, ndarray, uint32, zeros

cdef object FLOAT = dtype(float64)
cdef int64_t LONGEST_SHORT = 10_000  # nodes; beyond it the general call's overhead does not show


cdef extern from "discrete/call.h" nogil:
    enum:
        KERNEL_SMOOTH
        KERNEL_PADDED
        KERNEL_FILTER
        KERNEL_DECODE
        KERNEL_SAMPLE

    ctypedef struct padded_chains:
        int64_t nodes
        bint single
        const void *evidence
        void *marginals
        void *pair_counts
        const double *ends
        int64_t ends_stride

    ctypedef struct discrete_call:
        const rp_discrete_model *model
        const rp_discrete_batch *batch
        rp_discrete_smoothing out
        bint transitions_only
        double *log_marginals
        const padded_chains *padded
        const int64_t *destinations
        int64_t destination_count
        double *destination_probabilities
        int64_t *states
        int64_t draws
        const double *uniforms
        uint32_t *paths

    bint is_mixing(const rp_potentials *potentials)
    int rp_discrete_prepare_by_matrix(rp_discrete_model *model, double *kept)
    int64_t rp_discrete_call_workspace(int kernel, discrete_call *job, const rp_options *options)
    int rp_discrete_call(
        int kernel, discrete_call *job, void *workspace, int64_t size, const rp_options *options
    )


# In the order of the PATH_ bits of ring.h.
PATHS = (
    "forgets",
    "moved stretch",
    "tile pieces",
    "plain pieces",
    "wide piece",
    "repaired",
    "seam budget",
    "transfer",
    "group",
    "plain terms",
    "low rank",
    "wide",
    "abreast",
    "kept matrices",
    "drawn by table",
)
cdef object recorded = None


def record_paths(calls):
    """For tests: until told None, append each call's PATHS to a list, as bits for each ring."""
    global recorded
    recorded = calls


@cython.final
@cython.auto_pickle(False)
cdef class Rings:
    """A batch and its place in a model. `evidence` is a `Batch`, or None for the prior."""

    def __init__(self, int64_t count, int64_t nodes, offsets, evidence, first_edge, closing):
        values = None if evidence is None else evidence.values
        self.evidence, self.arrays = evidence, (offsets, first_edge, closing)
        self.batch = rp_discrete_batch(
            count,
            nodes,
            <const int64_t *>address(offsets),
            <const double *>address(values),
            <const int64_t *>address(first_edge),
            <const int64_t *>address(closing),
        )


cdef int plain_axes(evidence, int64_t states, rp_discrete_batch *batch) except -1:
    """Describe a ring, or a row of them, that the kernels can read as it is. Zero for all else."""
    cdef Py_buffer view
    if type(evidence) is not ndarray or evidence.dtype is not FLOAT:
        return 0
    PyObject_GetBuffer(evidence, &view, PyBUF_STRIDES)
    cdef int axes = view.ndim
    cdef bint plain = (
        2 <= axes <= 3
        and view.shape[axes - 1] == states
        and PyBuffer_IsContiguous(&view, b"C")
        and <uintptr_t>view.buf % 8 == 0
    )
    if plain:
        batch.rings, batch.nodes = view.shape[0] if axes == 3 else 1, view.shape[axes - 2]
        batch.log_evidence = <const double *>view.buf
    PyBuffer_Release(&view)
    return axes if plain else 0


cdef discrete_call new_job() noexcept:
    cdef discrete_call job
    memset(&job, 0, sizeof(job))
    return job


cdef int perform(int kernel, discrete_call *job, int workers) except -1:
    cdef Call call = start_call(workers)
    cdef int status
    cdef int64_t size = rp_discrete_call_workspace(kernel, job, &call.options)
    cdef void *workspace = call.workspace(size)
    if recorded is not None:
        paths = zeros(job.batch.rings, uint32)
        job.paths = <uint32_t *>address(paths)
        recorded.append(paths)
    with nogil:
        status = rp_discrete_call(kernel, job, workspace, size, &call.options)
    return call.finish(status)


cdef object solve(Model model, int kernel, discrete_call *job, Rings rings, int workers):
    logs = empty(rings.batch.rings)
    job.model, job.batch = &model.model, &rings.batch
    job.out.log_partition = <double *>address(logs)
    if perform(kernel, job, workers) == RP_BAD_VALUE:
        rings.evidence.check_values()
        raise ValueError(
            "log_evidence is so large that its sum over a ring overflows a double (subtract each "
            "node's largest value first), or another thread changed it during the call"
        )
    return logs


cdef int describe(rp_potentials *potentials, array, bint log, int64_t states) except -1:
    potentials.values = <const double *>address(array)
    potentials.count = 0 if array is None else array.size // (states * states)
    potentials.logarithms = log
    return 0


@cython.final
@cython.auto_pickle(False)
cdef class Model:
    """Prepared potentials, unless they are not `valid`. Each method returns a logarithm a ring.

    It copies the edges into `kept` while it reads them, and holds that and the closing edge.
    """

    def __init__(self, int64_t states, bint per_edge, edges, kept, closing, bint log):
        cdef int status
        cdef double *copy = <double *>address(kept)
        self.arrays = kept, closing
        self.model.states, self.model.per_edge = states, per_edge
        describe(&self.model.edges, edges, log, states)
        describe(&self.model.closing, closing, log, states)
        with nogil:
            status = rp_discrete_prepare_by_matrix(&self.model, copy)
        if status == RP_BAD_ARGUMENT:
            raise ValueError(f"dense edges cannot have {states} states; use sparse ones")
        self.valid = status == RP_OK
        self.log_largest = max(self.model.edges.log_largest, self.model.closing.log_largest)
        self.mixing = is_mixing(&self.model.edges) and is_mixing(&self.model.closing)
        self.is_chain = closing is not None and self.model.closing.equal_rows

    def smooth(self, Rings rings not None, marginals, log_marginals, kind, pairs, int workers):
        cdef discrete_call job = new_job()
        job.out.marginals = <double *>address(marginals)
        job.out.pair_marginals = <double *>address(pairs if kind == "each" else None)
        job.out.pair_counts = <double *>address(None if kind == "each" else pairs)
        job.transitions_only = kind == "transitions"
        job.log_marginals = <double *>address(log_marginals)
        return solve(self, KERNEL_SMOOTH, &job, rings, workers)

    def smooth_short(self, evidence, pairs, bint mark):
        """The marginals, log partition and pair counts of a few short rings, with little Python.

        It gives None, for the general call to take over, unless `evidence` needs no conversion
        and nothing is to be raised. The model must fit rings of any length.
        """
        cdef rp_discrete_batch batch = rp_discrete_batch(0, 0, NULL, NULL, NULL, NULL)
        cdef int64_t states = self.model.states
        cdef bint alone = plain_axes(evidence, states, &batch) == 2
        if not 0 < batch.rings * batch.nodes <= LONGEST_SHORT:
            return None
        cdef double log_partition = 0
        cdef discrete_call job = new_job()
        shape = evidence.shape
        marginals, logs, counts = empty(shape), None, None
        if not alone:
            logs = empty(batch.rings)
        if pairs is not None:
            counts = empty(shape[:0 if alone else 1] + (states, states))
        job.model, job.batch = &self.model, &batch
        job.out.log_partition = &log_partition if alone else <double *>address(logs)
        job.out.marginals = <double *>address(marginals)
        job.out.pair_counts = <double *>address(counts)
        job.transitions_only = pairs == "transitions"
        cdef int status = perform(KERNEL_SMOOTH, &job, 1)
        if status != RP_OK and not (mark and status == RP_IMPOSSIBLE):
            return None
        return marginals, float64(log_partition) if alone else logs, counts

    def smooth_padded(self, Rings rings not None, evidence, ends, marginals, counts, int workers):
        """A logarithm that is not finite leaves that chain to the general call."""
        cdef padded_chains chains = padded_chains(
            evidence.shape[1],
            evidence.itemsize == 4,
            address(evidence),
            address(marginals),
            address(counts),
            <const double *>address(ends),
            2 * self.model.states if ends is not None and len(ends) > 1 else 0,
        )
        cdef discrete_call job = new_job()
        job.padded = &chains
        return solve(self, KERNEL_PADDED, &job, rings, workers)

    def filter(self, Rings rings not None, marginals, destinations, probabilities, int workers):
        cdef discrete_call job = new_job()
        job.out.marginals = <double *>address(marginals)
        job.destinations = <const int64_t *>address(destinations)
        job.destination_count = 0 if destinations is None else len(destinations)
        job.destination_probabilities = <double *>address(probabilities)
        return solve(self, KERNEL_FILTER, &job, rings, workers)

    def decode(self, Rings rings not None, states, int workers):
        cdef discrete_call job = new_job()
        job.states = <int64_t *>address(states)
        return solve(self, KERNEL_DECODE, &job, rings, workers)

    def sample(self, Rings rings not None, states, int workers):
        cdef discrete_call job = new_job()
        job.states = <int64_t *>address(states)
        job.uniforms = <const double *>job.states
        job.draws = len(states) if rings.batch.rings else 0
        return solve(self, KERNEL_SAMPLE, &job, rings, workers)

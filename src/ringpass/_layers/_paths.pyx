"""The weight of given states, and its gradients. In NumPy this cost as much as the smoothing."""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from ringpass._common._runtime cimport address


# An array of float32 or float64, with `step` entries from one ring to the next.
cdef struct Numbers:
    void *data
    int64_t step
    bint single


cdef struct Term:
    Numbers logs, gradient


cdef Numbers numbers(array) except *:
    if array is None:
        return Numbers(NULL, 0, False)
    cdef int64_t count = len(array), step = <int64_t>array.size // count if count > 1 else 0
    return Numbers(address(array), step, array.itemsize == 4)


cdef inline double take(const Term *term, int64_t ring, int64_t index) noexcept nogil:
    cdef int64_t at = ring * term.gradient.step + index
    if term.gradient.single:
        (<float *>term.gradient.data)[at] -= 1
    elif term.gradient.data:
        (<double *>term.gradient.data)[at] -= 1
    at = ring * term.logs.step + index
    return (<float *>term.logs.data)[at] if term.logs.single else (<double *>term.logs.data)[at]


def weigh(const int64_t[:, ::1] states, lengths, operands, gradients, double[::1] logs):
    """Subtract each ring's log weight, and its gradients. False if a state is out of range.

    The operands are the evidence, edges, closing edge and ends of `Rings`. The gradients of the
    first three are None, or C-ordered with an entry for each ring.
    """
    cdef Term evidence = Term(numbers(operands[0]), numbers(gradients[0]))
    cdef Term edges = Term(numbers(operands[1]), numbers(gradients[1]))
    cdef Term closing = Term(numbers(operands[2]), numbers(gradients[2]))
    cdef Term ends = Term(numbers(operands[3]), numbers(None))
    cdef const int64_t *nodes = <const int64_t *>address(lengths)
    cdef int64_t size = operands[0].shape[2]
    cdef int64_t edge_step = 0 if operands[1].shape[1] == 1 else size * size
    cdef int64_t ring, n, k, first, state, following
    cdef double total
    with nogil:
        for ring in range(states.shape[0]):
            n = nodes[ring] if nodes else states.shape[1]
            first = state = states[ring, 0]
            total = 0
            for k in range(n):
                following = states[ring, k + 1] if k + 1 < n else first
                if not (0 <= state < size and 0 <= following < size):
                    with gil:
                        return False
                total += take(&evidence, ring, k * size + state)
                if k + 1 == n and closing.logs.data:
                    total += take(&closing, ring, state * size + following)
                else:
                    total += take(&edges, ring, k * edge_step + state * size + following)
                state = following
            if ends.logs.data:
                total += take(&ends, ring, first) + take(&ends, ring, size + states[ring, n - 1])
            # In an impossible ring the difference would be NaN.
            logs[ring] = logs[ring] - total if total > -INFINITY else INFINITY
    return True

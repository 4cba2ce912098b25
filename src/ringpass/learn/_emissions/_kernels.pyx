"""Densities and moments of independent normal components, on checked C-ordered arrays.

`x` is (nodes, m) with NaN for gaps, parameters are (m, D), and per-node tables are (nodes, D).
"""

from libc.stdint cimport int64_t

from ringpass._common._runtime cimport Call, address, start_call
from ringpass.capi cimport rp_options

from numpy import zeros

__all__ = ["normal_log_density", "normal_moments"]


cdef extern from "emission/emission.h" nogil:
    ctypedef struct rp_normal_data:
        int64_t nodes
        int64_t components
        int64_t states
        const double *x
        const double *means

    int rp_normal_log_density(
        const rp_normal_data *data, const double *scales, const double *peaks, double *out,
        const rp_options *options,
    )
    int rp_normal_moments(
        const rp_normal_data *data, const double *weights, double *moments,
        const rp_options *options,
    )


cdef rp_normal_data describe(x, means) except *:
    return rp_normal_data(
        len(x), len(means), means.shape[1],
        <const double *>address(x), <const double *>address(means),
    )


def normal_log_density(x, means, scales, peaks, out):
    """Fill `out` with the sum over observed components of ``peaks - ((x - means) * scales)**2``."""
    cdef rp_normal_data data = describe(x, means)
    cdef const double *scale = <const double *>address(scales)
    cdef const double *peak = <const double *>address(peaks)
    cdef double *table = <double *>address(out)
    cdef Call call = start_call(1)
    cdef int status
    with nogil:
        status = rp_normal_log_density(&data, scale, peak, table, &call.options)
    call.finish(status)


def normal_moments(x, means, weights):
    """The weighted sums of ``(x - means)**p`` for p = 0, 1, 2, of shape (3, m, D)."""
    moments = zeros((3, *means.shape))
    cdef rp_normal_data data = describe(x, means)
    cdef const double *table = <const double *>address(weights)
    cdef double *sums = <double *>address(moments)
    cdef Call call = start_call(1)
    cdef int status
    with nogil:
        status = rp_normal_moments(&data, table, sums, &call.options)
    call.finish(status)
    return moments

from libc.stdint cimport int64_t

from ringpass.capi cimport rp_options


cdef class Call:
    cdef rp_options options
    cdef unsigned long owner
    cdef double next_check
    cdef int stopped
    cdef object error
    cdef object memory
    cdef void *small_memory
    cdef void *pool

    cdef void *workspace(self, int64_t size) except NULL
    cdef int finish(self, int status) except -1


cdef Call start_call(int workers)
cdef int active_backend() noexcept nogil
cdef void *address(object array) except? NULL

"""What every call into the C kernels needs from Python: back end, workspace, threads, Ctrl-C.

    cdef Call call = start_call(workers)
    cdef void *workspace = call.workspace(size)
    with nogil:
        status = rp_something(..., workspace, size, &call.options)
    call.finish(status)
"""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.stdlib cimport calloc, free, malloc

from ringpass.capi cimport (
    RP_BACKEND_NEON,
    RP_BAD_VALUE,
    RP_IMPOSSIBLE,
    RP_NOT_POSITIVE_DEFINITE,
    RP_OK,
    rp_backend_available,
    rp_backend_default,
    rp_backend_name,
    rp_status_text,
    rp_task,
)

import os

import numpy as np


cdef extern from "pythread.h" nogil:
    ctypedef void *PyThread_type_lock
    unsigned long PyThread_get_thread_ident()
    unsigned long PyThread_start_new_thread(void (*run)(void *) noexcept nogil, void *argument)
    int PyThread_acquire_lock_timed(PyThread_type_lock lock, long long microseconds, int signals)
    PyThread_type_lock PyThread_allocate_lock()
    void PyThread_free_lock(PyThread_type_lock lock)
    int PyThread_acquire_lock(PyThread_type_lock lock, int wait)
    void PyThread_release_lock(PyThread_type_lock lock)


cdef extern from * nogil:
    """
    #include <time.h>
    #ifdef _WIN32
    __declspec(dllimport) int __stdcall SwitchToThread(void);
    #define yield_thread SwitchToThread
    #else
    #include <sched.h>
    #define yield_thread sched_yield
    #endif
    static double seconds_now(void) {
        struct timespec now;
    #ifdef _WIN32
        timespec_get(&now, TIME_UTC);
    #else
        clock_gettime(CLOCK_MONOTONIC, &now);
    #endif
        return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    }
    """
    double seconds_now()
    int yield_thread()


# Looking for signals takes the GIL, which can mean a wait of 5 ms.
cdef double SECONDS_BETWEEN_CHECKS = 0.1
# Waking a sleeping core can take a fifth of this, and the serial parts of a call are shorter.
cdef double SECONDS_SPINNING = 0.001
# Above this NumPy allocates, because it asks the system for huge pages.
cdef int64_t SMALL_WORKSPACE = 1 << 20

cdef int backend = rp_backend_default()


def available_backends():
    """Names of the back ends that this processor runs, narrowest first."""
    return tuple(
        rp_backend_name(code).decode()
        for code in range(RP_BACKEND_NEON + 1)
        if rp_backend_available(code)
    )


def current_backend():
    """Name of the back end in use."""
    return rp_backend_name(backend).decode()


def use_backend(str name):
    """Switch the whole process to another back end; for tests and benchmarks."""
    global backend
    for code in range(RP_BACKEND_NEON + 1):
        if rp_backend_available(code) and rp_backend_name(code).decode() == name:
            backend = code
            return
    raise ValueError(f"back end {name!r} is not one of {available_backends()}")


if backend < 0:
    raise ImportError(
        f"RINGPASS_SIMD={os.environ.get('RINGPASS_SIMD')!r} is not a back end that this processor "
        f"runs; unset it or choose from {', '.join(available_backends())}"
    )


cdef int active_backend() noexcept nogil:
    return backend


cdef void *address(object array) except? NULL:
    """The data of a C-contiguous array that the caller keeps alive; NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void *data = view.buf
    PyBuffer_Release(&view)
    return data


@cython.final
@cython.auto_pickle(False)
cdef class Call:
    """One call into the kernels."""

    def __dealloc__(self):
        join_threads(self)
        free(self.small_memory)

    cdef void *workspace(self, int64_t size) except NULL:
        """Memory that lasts until the next request or the end of the call."""
        if size < 0:
            raise MemoryError("the workspace for this call exceeds the address space")
        free(self.small_memory)
        self.small_memory = NULL
        self.memory = None
        if size > SMALL_WORKSPACE:
            self.memory = np.empty(size, np.uint8)
            return address(self.memory)
        self.small_memory = malloc(size + 1)
        if self.small_memory == NULL:
            raise MemoryError(f"cannot allocate a workspace of {size} bytes")
        return self.small_memory

    cdef int finish(self, int status) except -1:
        """Raise what stopped the call. Statuses about the data come back for the caller to name."""
        join_threads(self)
        if self.error is not None:
            error, self.error = self.error, None
            raise error
        if status in (RP_OK, RP_BAD_VALUE, RP_IMPOSSIBLE, RP_NOT_POSITIVE_DEFINITE):
            return status
        raise RuntimeError(f"a ringpass kernel failed: {rp_status_text(status).decode()}")


cdef Call start_call(int workers):
    cdef Call call = Call.__new__(Call)
    call.options = rp_options(backend, workers, poll, spread, <void *>call)
    call.owner = PyThread_get_thread_ident()
    return call


cdef void stop(Call call, error) noexcept:
    if call.error is None:
        call.error = error
    call.stopped = True


cdef void check_signals(void *user) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        stop(<Call>user, error)


cdef int poll(void *user) noexcept nogil:
    cdef double now
    if PyThread_get_thread_ident() == (<Call>user).owner:
        now = seconds_now()
        if now > (<Call>user).next_check:
            if (<Call>user).next_check > 0:
                check_signals(user)
            (<Call>user).next_check = now + SECONDS_BETWEEN_CHECKS
    return (<Call>user).stopped


# Threads last for one call, so none is missing after a fork and nested pools cannot deadlock. They
# never take the GIL, and the caller does not wait for them to start.
cdef struct Thread:
    ThreadPool *pool
    PyThread_type_lock asked, answered  # each is released by one side and acquired by the other


cdef struct ThreadPool:
    PyThread_type_lock lock
    rp_task task  # NULL tells the threads to exit
    void *argument
    int64_t taken, count
    int status, started
    Thread *threads


cdef void run_tasks(ThreadPool *pool, int worker) noexcept nogil:
    """Tasks go to whichever thread is free, which balances unequal ones."""
    cdef int64_t index
    cdef int status = RP_OK
    while True:
        wait_for(pool.lock, NULL)
        if pool.status == RP_OK:
            pool.status = status
        index = pool.taken if pool.status == RP_OK else pool.count
        pool.taken += 1
        PyThread_release_lock(pool.lock)
        if index >= pool.count:
            return
        status = pool.task(pool.argument, index, worker)


cdef void wait_for(PyThread_type_lock lock, void *call) noexcept nogil:
    """Acquire a lock, spinning at first. Given the call, it passes Ctrl-C on to the tasks."""
    if PyThread_acquire_lock(lock, 0):
        return
    cdef double deadline = seconds_now() + SECONDS_SPINNING
    while seconds_now() < deadline:
        yield_thread()
        if PyThread_acquire_lock(lock, 0):
            return
    while PyThread_acquire_lock_timed(lock, 20_000, 0) != 1:
        if call != NULL:
            poll(call)


cdef void thread_main(void *argument) noexcept nogil:
    cdef Thread *thread = <Thread *>argument
    cdef bint running = True
    while running:
        wait_for(thread.asked, NULL)
        running = thread.pool.task != NULL
        if running:
            run_tasks(thread.pool, 1 + <int>(thread - thread.pool.threads))
        PyThread_release_lock(thread.answered)


cdef PyThread_type_lock held_lock() noexcept nogil:
    cdef PyThread_type_lock lock = PyThread_allocate_lock()
    if lock != NULL:
        PyThread_acquire_lock(lock, 0)
    return lock


cdef void free_lock(PyThread_type_lock lock) noexcept nogil:
    if lock != NULL:
        PyThread_free_lock(lock)


cdef void start_threads(ThreadPool *pool, int wanted) noexcept with gil:
    """Start more threads. If the system has none to give, the result is the same with fewer."""
    cdef Thread *thread
    while pool.started < wanted:
        thread = pool.threads + pool.started
        thread[0] = Thread(pool, held_lock(), held_lock())
        if (
            thread.asked == NULL
            or thread.answered == NULL
            or PyThread_start_new_thread(thread_main, thread) == <unsigned long>-1
        ):
            free_lock(thread.asked)
            free_lock(thread.answered)
            return
        pool.started += 1


cdef void join_threads(Call call) noexcept:
    cdef ThreadPool *pool = <ThreadPool *>call.pool
    cdef int i
    if pool == NULL:
        return
    call.pool = NULL
    pool.task = NULL
    for i in range(pool.started):
        PyThread_release_lock(pool.threads[i].asked)
    for i in range(pool.started):
        wait_for(pool.threads[i].answered, NULL)
        free_lock(pool.threads[i].asked)
        free_lock(pool.threads[i].answered)
    free_lock(pool.lock)
    free(pool)


cdef ThreadPool *new_pool(int workers) noexcept nogil:
    cdef ThreadPool *pool = <ThreadPool *>calloc(1, sizeof(ThreadPool) + workers * sizeof(Thread))
    if pool == NULL:
        return NULL
    pool.threads = <Thread *>(pool + 1)
    pool.lock = PyThread_allocate_lock()
    if pool.lock != NULL:
        return pool
    free(pool)
    return NULL


cdef int spread(
    void *user, int workers, int64_t count, rp_task task, void *argument
) noexcept nogil:
    cdef int64_t index
    cdef int i, status = RP_OK
    workers = min(workers, (<Call>user).options.workers)
    if workers > 1 and (<Call>user).pool == NULL:
        (<Call>user).pool = new_pool((<Call>user).options.workers)
    cdef ThreadPool *pool = <ThreadPool *>(<Call>user).pool
    if pool == NULL:
        for index in range(count):
            status = status or task(argument, index, 0)
        return status
    if pool.started < workers - 1:
        start_threads(pool, workers - 1)
    cdef int threads = min(workers - 1, pool.started)
    pool.task, pool.argument, pool.count, pool.taken, pool.status = task, argument, count, 0, RP_OK
    for i in range(threads):
        PyThread_release_lock(pool.threads[i].asked)
    run_tasks(pool, 0)
    for i in range(threads):
        # A thread that has not seen the request yet need not be waited for.
        if not PyThread_acquire_lock(pool.threads[i].asked, 0):
            wait_for(pool.threads[i].answered, user)
    return pool.status

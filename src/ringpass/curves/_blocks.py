"""Work on many series a block at a time, so that memory is bounded and threads can share it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor

from .._common._arrays import FloatArray, allocate

_thread = threading.local()


def poll() -> None:
    """Stop a helper thread whose call has ended. Ctrl-C reaches only the main thread."""
    if (ended := getattr(_thread, "ended", None)) and ended.is_set():
        raise CancelledError


def by_blocks(
    work: Callable[[slice, int], FloatArray], rows: int, width: int, block: int, workers: int
) -> FloatArray:
    """Stack ``work(some rows, workers)``. Neither the blocks nor the bits depend on `workers`."""
    parts = [slice(start, start + block) for start in range(0, rows, block)]
    if len(parts) == 1:
        return work(parts[0], workers)
    result: FloatArray = allocate((rows, width))

    def fill(part: slice) -> None:
        result[part] = work(part, 1)

    if workers == 1:
        for part in parts:
            fill(part)
        return result
    ended = threading.Event()
    pool = ThreadPoolExecutor(workers, initializer=setattr, initargs=(_thread, "ended", ended))
    try:
        list(pool.map(fill, parts))
    finally:
        ended.set()
        pool.shutdown(cancel_futures=True)
    return result

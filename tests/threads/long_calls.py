"""Press Ctrl-C during long calls, and print how long each took to stop.

Usage: python tests/threads/long_calls.py dense|sparse|gaussian [CPU seconds before the press]
"""

import _thread
import os
import signal
import sys
import threading
import time
import traceback
from functools import partial

import numpy as np
from scipy.sparse import csr_array

import ringpass as rp


def discrete_calls(edges, n):
    """States advance one a node and n is not a multiple of D, so nothing collapses or is pruned."""
    ring = rp.DiscreteRing(edges)
    evidence = np.random.default_rng(0).normal(scale=1e-3, size=(2, n, ring.n_states))
    calls = {
        name: partial(getattr(ring, name), evidence) for name in ("smooth", "decode", "sample")
    }
    return calls | {"propagate": partial(ring.propagate, evidence, tol=0, max_iter=100_000)}


def dense_calls():
    return discrete_calls(np.roll(np.eye(500), 1, axis=1) + 1e-30, 1001)


def sparse_calls():
    stay = np.eye(1500)
    return discrete_calls(csr_array(np.roll(stay, 1, axis=1) + 1e-30 * stay), 1501)


def gaussian_calls():
    d = 200
    wide = rp.GaussianRing(3 * np.eye(d), np.eye(d) + 1e-3, n=600)
    y = np.ones((600, d))
    scalar = rp.GaussianRing([[3.0]], [[1.0]], n=20_000)
    return {
        "smooth": partial(wide.smooth, y, 1.0),
        "sample": partial(wide.sample, y, 1.0),
        "propagate": partial(scalar.propagate, np.ones((2, 20_000, 1)), 1.0, tol=0, max_iter=10**5),
    }


def press_after(cpu_seconds, pressed):
    start = time.process_time()
    while time.process_time() - start < cpu_seconds:
        time.sleep(0.01)
    pressed.append(time.perf_counter())
    if os.name == "posix":
        os.kill(os.getpid(), signal.SIGINT)
    else:
        _thread.interrupt_main()


def interrupt(call, cpu_seconds):
    """The delay, or None if the press came while the call was still in Python."""
    pressed = []
    presser = threading.Thread(target=press_after, args=(cpu_seconds, pressed), daemon=True)
    presser.start()
    try:
        call()
    except KeyboardInterrupt as error:
        delay = time.perf_counter() - pressed[0]
        presser.join()
        frames = traceback.extract_tb(error.__traceback__)
        return delay if any(frame.filename.endswith(".pyx") for frame in frames) else None
    sys.exit("the call ran to its end")


def is_busy():
    """Whether some thread computes while this one sleeps."""
    start = time.process_time()
    time.sleep(0.05)
    return time.process_time() - start > 0.02


def main(kind, cpu_seconds="0.15"):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    calls = {"dense": dense_calls, "sparse": sparse_calls, "gaussian": gaussian_calls}[kind]()
    for name, call in calls.items():
        for workers in (1, 2):
            for factor in (1, 2, 4, 8):
                delay = interrupt(partial(call, workers=workers), float(cpu_seconds) * factor)
                if delay is not None:
                    break
            else:
                sys.exit(f"{name} was never interrupted inside a kernel")
            if is_busy():
                sys.exit(f"{name} left a thread running")
            print(f"{name}, workers={workers}: KeyboardInterrupt after {delay:.3f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

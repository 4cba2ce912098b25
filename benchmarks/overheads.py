"""Fixed costs, and growth with the length of the ring."""

import compileall
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from harness import best_times
from workloads import drawn_evidence, sticky_edges

import ringpass as rp

TIME_IMPORT = """
import time, numpy
start = time.perf_counter()
import ringpass
print(time.perf_counter() - start)
ringpass.DiscreteRing, ringpass.GaussianRing
print(time.perf_counter() - start)
"""


def lines() -> Iterator[str]:
    ring, evidence = rp.DiscreteRing(sticky_edges(2)), np.log(np.full((4, 2), [0.3, 0.7]))
    for call in ("smooth", "log_likelihood", "decode"):
        (seconds,) = best_times(partial(getattr(ring, call), evidence), seconds=1.5)
        yield f"`{call}` on a 4-node binary ring: {seconds * 1e6:.1f} µs"
    track = rp.GaussianRing.from_markov(*rp.gaussian.kinematic(1, 1), 4, 0, np.eye(2))
    (seconds,) = best_times(partial(track.smooth, np.arange(4.0), 1, [1, 0]), seconds=1.5)
    yield f"`smooth` on 4 nodes of Gaussian dynamics: {seconds * 1e6:.0f} µs"
    compileall.compile_dir(rp.__path__[0], quiet=1)  # as pip does when it installs
    runs = [subprocess.check_output([sys.executable, "-c", TIME_IMPORT]).split() for _ in range(7)]
    package, models = np.array(runs, float).min(axis=0) * 1e3
    yield (
        f"`import ringpass` after NumPy: {package:.0f} ms, "
        f"and {models:.0f} ms with both models loaded"
    )
    for states in (2, 8):
        ring = rp.DiscreteRing(sticky_edges(states))
        evidence = drawn_evidence(ring.edges, 1, 10**7)[0]
        for buffer in None, np.zeros_like(evidence):
            works = [
                partial(ring.smooth, evidence[:n], out=None if buffer is None else buffer[:n])
                for n in 10 ** np.arange(3, 8)
            ]
            times = [best_times(work)[0] for work in works]
            growth = ", ".join(f"{ratio:.1f}" for ratio in np.divide(times[1:], times[:-1]))
            yield (
                f"Time for ten times the nodes, from 10³ to 10⁷ at {states} states"
                f"{'' if buffer is None else ', into `out`'}: {growth}"
            )

import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from support.processes import python, run

import ringpass as rp
from ringpass._common._runtime import available_backends

pytestmark = pytest.mark.tooling
EXAMPLES = Path(__file__).parents[2] / "examples" / "embedding"
RNG = np.random.default_rng(0)
EDGES, EVIDENCE = RNG.random((3, 3)), RNG.normal(size=(40, 3))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a Unix C compiler")
def test_c_with_pthreads(tmp_path):
    kernels = shlex.split(python("-m", "ringpass", "--cflags", "--sources"))
    flags = "-O0", "-DRP_COMPACT", "-lm", "-pthread"  # or compiling would take minutes
    run("cc", EXAMPLES / "threads.c", *kernels, *flags, "-o", tmp_path / "threads")
    back_end, *numbers, agreeing = re.findall(
        r": (\S+)", run(tmp_path / "threads", RINGPASS_SIMD="")
    )

    y = np.cos(np.arange(200_000) / 10)[:, None]
    discrete = rp.DiscreteRing([[0.9, 0.1], [0.2, 0.8]]).smooth(-((y - [0, 1]) ** 2) / 2)
    gaussian = rp.GaussianRing([[2.5]], [[1.0]], n=len(y)).smooth(y, 0.5)
    expected = [discrete.log_partition, discrete.marginals[0, 1], gaussian.means[0, 0]]
    assert_allclose(np.array(numbers, float), expected, rtol=1e-10)
    assert (back_end, agreeing) == (available_backends()[-1], "4")


def test_cython(tmp_path, monkeypatch):
    for name in ("setup.py", "from_cython.pyx"):
        shutil.copy(EXAMPLES / name, tmp_path)
    python("setup.py", "build_ext", "--inplace", cwd=tmp_path, CFLAGS="-O0 -g0")
    monkeypatch.syspath_prepend(tmp_path)
    import from_cython

    states, log_weight = from_cython.decode(EDGES, EVIDENCE)
    expected = rp.DiscreteRing(EDGES).decode(EVIDENCE)
    assert_array_equal(states, expected.states)
    assert_allclose(log_weight, expected.log_weight, rtol=1e-13)
    with pytest.raises(ValueError, match="negative potential"):
        from_cython.decode(-EDGES, EVIDENCE)

    beliefs = np.exp(EVIDENCE)
    product = beliefs * EDGES[0]
    from_cython.reweigh(beliefs, EDGES[0])
    assert_allclose(beliefs, product / product.sum(axis=1, keepdims=True), rtol=1e-14)


def test_numba():
    pytest.importorskip("numba")
    window_marginals = runpy.run_path(str(EXAMPLES / "from_numba.py"))["window_marginals"]
    windows = sliding_window_view(EVIDENCE, 7, axis=0).swapaxes(1, 2)
    expected = rp.DiscreteRing(EDGES).smooth(windows).marginals[:, 0]
    assert_allclose(window_marginals(EDGES, EVIDENCE, 7), expected, rtol=0, atol=1e-13)
    with pytest.raises(ValueError, match="impossible"):
        window_marginals(0 * EDGES, EVIDENCE, 7)

import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from ringpass._common import _runtime

os.environ.setdefault("MPLBACKEND", "Agg")
# A background job inherits an ignored SIGINT, under which the Ctrl-C tests would never end.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

FORCED = [_runtime.current_backend()] if os.environ.get("RINGPASS_SIMD") else []


@pytest.fixture(params=FORCED or _runtime.available_backends())
def backend(request):
    """Run the test once on every back end that this processor has, or on RINGPASS_SIMD's alone."""
    before = _runtime.current_backend()
    _runtime.use_backend(request.param)
    yield request.param
    _runtime.use_backend(before)


@pytest.fixture
def data_dir():
    """The folder of public data sets, which is not part of the repository."""
    if not os.environ.get("RINGPASS_DATA"):
        pytest.skip("RINGPASS_DATA is not set")
    return Path(os.environ["RINGPASS_DATA"])

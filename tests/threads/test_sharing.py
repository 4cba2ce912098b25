import copy
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from support.shared_models import KINDS, answers, assert_same, new_model


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_four_threads_share_a_model(kind, workers):
    # The model is new, so the threads also race to fill whatever it caches.
    model, together = new_model(kind), threading.Barrier(4)

    def work(seed):
        together.wait(60)
        return answers(model, seed, workers)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(4)))
    for seed, found in enumerate(results):
        assert_same(found, answers(new_model(kind), seed))


def threads():
    return set(os.listdir("/proc/self/task"))


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's threads")


@on_linux
@pytest.mark.parametrize("kind", KINDS)
def test_workers_start_and_none_outlives_its_call(kind):
    model, seen = new_model(kind), set()
    answers(model, 0)  # BLAS may start threads of its own
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        before = threads()
        for _ in range(100):
            call = pool.submit(answers, model, 0, workers=2)
            while not call.done():
                seen |= threads() - before
            if seen:
                break
        assert seen
        # A thread that has reported its end is listed until the system has cleared it away.
        for _ in range(1000):
            if threads() <= before:
                break
            time.sleep(0.01)
        assert threads() <= before


@on_linux
@pytest.mark.parametrize("kind", KINDS)
def test_a_system_that_has_no_more_threads(kind):
    usual = threading.stack_size(2**60)
    try:
        with pytest.raises(RuntimeError, match="can't start new thread"):
            threading.Thread().start()
        found = answers(new_model(kind), 0, workers=4)
    finally:
        threading.stack_size(usual)
    assert_same(found, answers(new_model(kind), 0))


@pytest.mark.parametrize("kind", KINDS)
def test_deep_copy(kind):
    model = new_model(kind)
    expected = answers(model, 0)
    assert_same(answers(copy.deepcopy(model), 0), expected)


@pytest.mark.tooling
def test_models_pickled_to_a_new_interpreter():
    models = [new_model(kind) for kind in KINDS]
    expected = [answers(model, 0) for model in models]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for model, serial in zip(models, expected, strict=True):
            assert_same(pool.submit(answers, model, 0, 2).result(300), serial)


@pytest.mark.tooling
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_forked_child_uses_a_model_that_has_run_on_threads(kind):
    model = new_model(kind)
    expected = answers(model, 0, workers=2)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_same(answers(model, 0, workers=2), expected), daemon=True
    )
    child.start()
    child.join(300)
    assert child.exitcode == 0

import errno
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

import pytest
from numba.core.caching import IndexDataCacheFile

from torch_prime_sr._kernels.compiled import jitted, run


@pytest.mark.parametrize(("method", "error"), [("save", OSError(errno.EDQUOT, "Quota")), ("load", EOFError())])
def test_a_cache_that_fails_costs_only_time(method, error):
    def double(x):
        return 2 * x

    with mock.patch.multiple(IndexDataCacheFile, save=mock.DEFAULT, load=mock.DEFAULT) as files:
        files["load"].return_value, files[method].side_effect = None, error
        assert (jitted(double)(2), files[method].called) == (4, True)


@pytest.mark.parametrize(("layer", "overlaps"), [("workqueue", False), ("omp", True)])
def test_two_threads_take_turns_only_where_numba_would_abort(layer, overlaps, monkeypatch):
    monkeypatch.setattr("numba.threading_layer", lambda: layer)
    meeting = threading.Barrier(2, timeout=30 if overlaps else 0.1)

    def kernel():
        with suppress(threading.BrokenBarrierError):
            meeting.wait()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [kernel] * 2))
    assert meeting.broken != overlaps

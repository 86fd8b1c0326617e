import errno
from unittest import mock

import pytest
from numba.core.caching import IndexDataCacheFile

from torch_prime_sr._kernels.compiled import jitted


@pytest.mark.parametrize(("method", "error"), [("save", OSError(errno.EDQUOT, "Quota")), ("load", EOFError())])
def test_a_cache_that_fails_costs_only_time(method, error):
    def double(x):
        return 2 * x

    with mock.patch.multiple(IndexDataCacheFile, save=mock.DEFAULT, load=mock.DEFAULT) as files:
        files["load"].return_value, files[method].side_effect = None, error
        assert (jitted(double)(2), files[method].called) == (4, True)

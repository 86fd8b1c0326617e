"""The private functions of torch that the library calls."""

import pytest

from torch_prime_sr._devices import torch_internals


@pytest.mark.parametrize("path", ["torch._C:_dropped", "torch._dropped:function"])
def test_one_that_torch_has_dropped_fails_only_when_called_and_names_the_cure(path):
    function = torch_internals.private(path)
    with pytest.raises(RuntimeError, match=r"has no torch\..*_dropped.* install torch 2"):
        function()


def test_this_torch_has_them_all():
    assert not [name for name, value in vars(torch_internals).items() if getattr(value, "__name__", "") == "missing"]

"""Walks the operations of torch's own test suite through the rules, without the trial that would catch a wrong one."""

import warnings
from itertools import islice

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

from tests.helpers import Custom
from torch_prime_sr._laplacian import general, tracking, verified
from torch_prime_sr._laplacian.registry import NoRuleError
from torch_prime_sr._laplacian.reverse import reverse_laplacian
from torch_prime_sr._wavefunctions.wavefunction import Profile

ONE_SAMPLE = Profile(1000, False, frozenset())
POINT = torch.tensor([[[0.3], [-0.2]]], dtype=torch.float64)
# These give other values on each call, round too coarsely to compare, or are sampled where they have no derivative.
UNSUITABLE = "dropout", "rrelu", "lowrank", "normal", "empty", "fractional_max_pool", "half", "bfloat16", "subgradients"
# Autograd takes the statistics that this returns for constants. The public group_norm is walked.
UNSUITABLE += ("native_group_norm",)


def varies(value):
    return isinstance(value, torch.Tensor) and value.requires_grad and value.numel() > 0


def model_of(operation, sample):
    """Move each argument along a curve that passes through its sampled value, and sum the results with weights."""

    def weights(like, shift):
        return (torch.arange(like.numel(), dtype=torch.float64) + shift).sin().view(like.shape)

    def forward(_, x):
        first, second = (x - POINT).flatten().unbind()
        moves = first + first * second, second.sin() + first * first

        def moved(value):
            change = sum(weights(value, at + 1) * each for at, each in enumerate(moves)) / 10
            return value.detach() + (change + change.mT if "eigh" in operation.name else change)

        given = tree_map(lambda each: moved(each) if varies(each) else each, (sample.input, sample.args, sample.kwargs))
        results = sample.output_process_fn_grad(operation.op(given[0], *given[1], **given[2]))
        parts = [torch.stack([each.real, each.imag]) if each.is_complex() else each for each in tensors(results)]
        return sum(((weights(each, 3) * each).sin().sum() for each in parts), first * second)[None]

    return Custom(forward)


def tensors(results):
    return [each for each in tree_leaves(results) if isinstance(each, torch.Tensor) and each.dtype.itemsize > 1]


@pytest.mark.slow
def test_every_operation_is_right_or_left_to_autograd(monkeypatch):
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng():
        # Importing torch's test tools would forbid every later change of a backend's flags.
        monkeypatch.setattr(torch.backends, "disable_global_flags", lambda: None)
        from torch.testing._internal.common_methods_invocations import op_db

    used, shown, wrong = set(), set(), set()
    monkeypatch.setattr(
        tracking, "by_class", lambda *given: used.add(given[0].overloadpacket.__name__) or general.by_class(*given)
    )
    monkeypatch.setattr("torch_prime_sr._wavefunctions.wavefunction._measure", lambda *_: ONE_SAMPLE)
    for operation in (
        each for each in op_db if each.supports_autograd and not any(map(each.full_name.count, UNSUITABLE))
    ):
        for dtype in {torch.float64, torch.complex128} & operation.supported_backward_dtypes("cpu"):
            with warnings.catch_warnings(action="ignore"):
                samples = operation.sample_inputs("cpu", dtype, requires_grad=True)
                for sample in islice((each for each in samples if any(map(varies, tree_leaves(each.input)))), 4):
                    if sample.kwargs.get("dropout_p"):
                        continue
                    used.clear()
                    model = model_of(operation, sample)
                    try:
                        expected = reverse_laplacian(model, POINT)
                        with torch.no_grad():
                            found = tracking.Tracker().derivatives(model, POINT)
                    except (NoRuleError, RuntimeError, ValueError):
                        continue
                    if all(each.isfinite().all() for each in expected):
                        agree = all(torch.allclose(*pair, rtol=1e-6) for pair in zip(found, expected, strict=True))
                        (shown if agree else wrong).update(used if agree else [operation.full_name])
    assert not wrong
    # Only indexing by a mask gets to the general rule, and the tests of the rules have that.
    assert shown | {"index"} == verified.LINEAR | verified.BY_AUTOGRAD

"""`forward_laplacian`: a first trial of each model, chunks within the budget, and the fall back to autograd."""

import warnings
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._laplacian.registry import NoRuleError
from torch_prime_sr._laplacian.reverse import Derivatives, joined, reverse_laplacian
from torch_prime_sr._laplacian.tracking import Tracker
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import perturbed, substituted
from torch_prime_sr._wavefunctions.samples import Batch

_TRIAL_SIZE = 5
# A rule's temporaries are alive beside the jets that the trial counts.
_WORKING_FACTOR = 1.3


@dataclass
class _Plan:
    key: object
    bytes_per_sample: int | None
    """None if the model must take the fall back."""


_plans: WeakKeyDictionary[nn.Module, _Plan] = WeakKeyDictionary()


def forward_laplacian(model: nn.Module, electrons: Batch) -> Derivatives:
    """Return the gradient and the Laplacian of log ψ with respect to the electrons' positions, in one forward pass.

    Each operation passes on the gradient and Laplacian of its result, and an entry that depends on only one or two
    electrons stores only their derivatives. The results equal autograd's, but cannot be differentiated further. If an
    operation has no such rule, the model is differentiated by autograd, with one warning that names the cause.

    Args:
        model: Any module that maps the electrons' positions to log ψ, `(n,)`, real or complex.
        electrons: The positions, `(n, n_electrons, 3)`. The last axis may have another size, for other dimensions.

    Returns:
        The gradient, shaped as `electrons`, and the Laplacian, `(n,)`.

    Example:
        >>> class Gaussian(nn.Module):
        ...     def forward(self, electrons):
        ...         return -electrons.square().sum((1, 2))
        >>> forward_laplacian(Gaussian(), torch.ones(1, 2, 3))[1]
        tensor([-12.])

    Reference:
        Li et al., Nature Machine Intelligence 6, 209 (2024).
    """
    electrons = wavefunction.checked_samples(model, electrons)
    if electrons.ndim != 3 or not electrons.is_floating_point():
        raise ValueError(
            f"electrons must be floating-point with shape (n, n_electrons, 3), got {electrons.dtype} with shape "
            f"{tuple(electrons.shape)}."
        )
    with full_precision(electrons.device):
        wavefunction.profile(model, electrons)
        key = electrons.shape[1:], electrons.dtype, electrons.device, [type(each) for each in model.modules()]
        try:
            if model not in _plans or _plans[model].key != key:
                _plans[model] = _Plan(key, _trial(model, electrons[:_TRIAL_SIZE]))
            if (n_bytes := _plans[model].bytes_per_sample) is not None:
                chunks = memory.chunks(len(electrons), n_bytes, electrons.device)
                return joined([Tracker().derivatives(model, electrons[chunk]) for chunk in chunks])
        except NoRuleError as error:
            derivatives = reverse_laplacian(model, electrons)  # First, since its own errors say more.
            _plans[model] = _Plan(key, None)
            warnings.warn(
                f"The Laplacian is taken by autograd, which is correct but slower, because the forward pass cannot "
                f"follow {error}. To avoid this, write that step with plain tensor functions.",
                stacklevel=2,
            )
            return derivatives
        return reverse_laplacian(model, electrons)


def _trial(model: nn.Module, electrons: Tensor) -> int:
    """Check on a few samples that nothing escapes the rules, and return the memory that a sample takes."""
    tracker = Tracker(measuring=True)
    # At other parameters, since a layer that starts at zero would hide all that comes before it.
    with perturbed(model, torch.Generator("cpu").manual_seed(0)):
        _refuse_own_derivatives(model, electrons)
        found = tracker.derivatives(model, electrons)
        try:
            expected = reverse_laplacian(model, electrons)
        except RuntimeError:  # Autograd lacks some second derivatives that have rules.
            expected = found
    # The median spares the samples near a node. Where autograd gives NaN, nothing is known.
    ours, theirs = (torch.column_stack([gradient.flatten(1), laplacian]) for gradient, laplacian in (found, expected))
    errors = (ours - theirs).abs().nan_to_num(nan=torch.inf).sum(1) / theirs.abs().sum(1)
    if errors.nanmedian() > 10 * torch.finfo(electrons.dtype).eps ** 0.5:
        raise NoRuleError("a step that it differentiates otherwise than autograd does, such as a read of .data")
    return int(_WORKING_FACTOR * tracker.peak_bytes / len(electrons))


def _refuse_own_derivatives(model: nn.Module, electrons: Tensor) -> None:
    """Refuse an `autograd.Function` of the electrons. Its forward may leave torch, and its backward has the say."""
    frozen = {id(each): each.detach() for each in model.parameters()}
    with wavefunction.differentiating(model, electrons), substituted(model, frozen):
        pending, seen = [model(electrons.clone().requires_grad_().clone()).grad_fn], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                raise NoRuleError(f"the autograd.Function {type(node).__name__.removesuffix('Backward')}")
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]

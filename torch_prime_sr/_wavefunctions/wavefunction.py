"""What is asked of a wavefunction module, and how one is evaluated in chunks."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_prime_sr._devices import memory, torch_internals
from torch_prime_sr._input.errors import NotAWavefunctionError
from torch_prime_sr._wavefunctions import fast_paths
from torch_prime_sr._wavefunctions.modules import eagerly, uncompiled
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of
from torch_prime_sr.protocols import ElectronShortcuts

VANISHES = (
    "The wavefunction is zero on every state. If it is Symmetrized, the sector is empty at this magnetization, the "
    "inner model already has another symmetry, or its images cancel to round-off. Choose another sector, or an inner "
    "model without symmetry and with larger initial weights."
)
_PROBE_SIZE = 5
_RECURRENT = {"rnn_tanh", "rnn_relu", "gru", "lstm"}
# Keeps each tensor of a chunk to a few megabytes, which stay in the cache and which the allocator reuses.
_LARGEST_TENSOR_WEIGHT = 24


@dataclass(frozen=True)
class Profile:
    """What a trial forward pass shows of a model: its memory per sample, its output's type, and what it calls."""

    bytes_per_sample: int
    is_complex: bool
    functions: frozenset[str]
    """The names of the torch functions that it calls."""


_profiles: WeakKeyDictionary[nn.Module, tuple[object, Profile]] = WeakKeyDictionary()


def placement(model: nn.Module) -> tuple[torch.dtype, torch.device]:
    """Return the real dtype and the device in which a model takes its samples."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"A wavefunction must be a torch.nn.Module, got {type(model).__name__}.")
    for tensor in chain(model.parameters(), model.buffers()):
        if tensor.is_floating_point() or tensor.is_complex():
            return tensor.dtype.to_real(), tensor.device
    return torch.float64, torch.device("cpu")


def checked_samples(model: nn.Module, samples: Batch) -> Tensor:
    """Return the configurations without history and usable by autograd, if their dtype and device suit the model."""
    (dtype, device), samples = placement(model), configurations_of(samples)
    if not isinstance(samples, Tensor) or samples.ndim == 0 or len(samples) == 0:
        raise ValueError(f"samples must be a tensor with one row for each sample, got {samples!r}.")
    wrong_dtype = samples.dtype != dtype and samples.is_floating_point()
    if (wrong_dtype or samples.device != device) and next(model.parameters(), None) is not None:
        raise ValueError(
            f"The samples are {samples.dtype} on {samples.device}, but the model is {dtype} on {device}. "
            f"Convert them with samples.to({str(device)!r}, {dtype})."
        )
    with torch.inference_mode(False):
        return samples.clone() if samples.is_inference() else samples.detach()


def profile(model: nn.Module, samples: Tensor) -> Profile:
    """Check that `model` is a wavefunction, and measure it. The result is kept until its layout or input changes."""
    layout = [each.training for each in model.modules()], [(each.dtype, each.shape) for each in model.parameters()]
    key = samples.shape[1:], samples.dtype, samples.device, layout
    if model not in _profiles or _profiles[model][0] != key:
        _refuse_batch_and_random_layers(model)
        with torch.no_grad(), eagerly():
            measured = _measure(model, samples[:_PROBE_SIZE])
        if len(samples) < _PROBE_SIZE:  # Too few to rule out mixing, so look again next time.
            return measured
        _profiles[model] = key, measured
    return _profiles[model][1]


def evaluate(model: nn.Module, samples: Tensor) -> Tensor:
    """Return log ψ, `(n,)`, computed in chunks. Autograd must be off."""
    if shortcuts := electron_shortcuts(model):
        return shortcuts.signed(samples)[1]
    chunks = memory.chunks(len(samples), profile(model, samples).bytes_per_sample, samples.device)
    values: list[Tensor] = [model(samples[chunk]).reshape(-1) for chunk in chunks]
    return values[0] if len(values) == 1 else torch.cat(values)


@contextmanager
def differentiating(model: nn.Module, samples: Tensor) -> Iterator[None]:
    """Let autograd see all that the model does inside a `with` block, and refuse what it would take for a constant."""
    functions = profile(model, samples).functions
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        stack.enter_context(eagerly())
        if any(name.startswith("special_") for name in functions):
            stack.enter_context(_LostDerivatives())
        # cuDNN's recurrent layers have no backward pass in eval mode, and never a second one.
        if samples.is_cuda and torch.backends.cudnn.enabled and functions & _RECURRENT:
            stack.callback(torch_internals.set_cudnn_enabled, True)
            torch_internals.set_cudnn_enabled(False)
        yield


class _LostDerivatives(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        varies = any(isinstance(each, Tensor) and each.requires_grad for each in (*args, *(kwargs or {}).values()))
        if name.startswith("special_") and varies and torch.is_grad_enabled() and not result.requires_grad:
            raise ValueError(
                f"The model calls torch.{name.replace('_', '.', 1)}, which has no derivative in torch, and would be "
                "taken for a constant. Write it with other functions, as by its recurrence or its series."
            )
        return result


def has_sign(model: nn.Module) -> bool:
    return callable(getattr(uncompiled(model), "signed", None))


def can_change_sign(model: nn.Module, samples: Tensor) -> bool:
    """Return whether ψ may be other than positive."""
    return has_sign(model) or profile(model, samples).is_complex


def signed(model: nn.Module, samples: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return `s` and `l`, each `(n,)`, such that `ψ = s exp(l)`. The sign is None where `l` holds all of ψ."""
    if has_sign(model) and (own := fast_paths.method(model, "signed")) is not None:
        return own(samples)  # type: ignore[no-any-return]
    values = model(samples)
    if values.is_complex() or not has_sign(model):
        return None, values
    # A subclass or a hook has changed `forward`, so the magnitude comes from `forward` and only the sign from `signed`.
    return cast(Any, uncompiled(model)).signed(samples)[0], values


def evaluate_signed(model: nn.Module, samples: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return the `s` and `l` of `ψ = s exp(l)`, as `signed` does, but computed in chunks. Autograd must be off."""
    if shortcuts := electron_shortcuts(model):
        return shortcuts.signed(samples)
    if not has_sign(model) or profile(model, samples).is_complex:
        return None, evaluate(model, samples)
    chunks = memory.chunks(len(samples), profile(model, samples).bytes_per_sample, samples.device)
    signs, values = zip(*(signed(model, samples[chunk]) for chunk in chunks), strict=True)
    return torch.cat(signs), torch.cat(values)


def log_amplitudes(model: nn.Module, samples: Tensor) -> Tensor:
    """Return log|ψ| for a Metropolis test, in which NaN counts as an amplitude of zero."""
    return evaluate(model, samples).real.nan_to_num(nan=-math.inf, neginf=-math.inf)


def _refuse_batch_and_random_layers(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm) and (module.training or module.running_mean is None):
            raise NotAWavefunctionError(
                f"The model is not a wavefunction: its batch norm {name!r} mixes samples. Use LayerNorm instead."
            )
        is_recurrent = isinstance(module, nn.RNNBase) and module.num_layers > 1 and module.dropout > 0
        if module.training and (is_recurrent or (isinstance(module, nn.modules.dropout._DropoutNd) and module.p > 0)):
            raise NotAWavefunctionError(
                f"The model is not a wavefunction: its dropout {name!r} is random. Remove it, or call model.eval()."
            )


class _Allocations(TorchFunctionMode):
    """Lists the sizes of the new tensors that torch functions return, and notes those functions."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []
        self.functions: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.functions.add(getattr(func, "__name__", "").rstrip("_"))
        if isinstance(result, Tensor) and not result._is_view():
            self.sizes.append(result.numel() * result.element_size())
        return result


def _random_state(device: torch.device) -> Tensor:
    return torch.cuda.get_rng_state(device) if device.type == "cuda" else torch.get_rng_state()


def _measure(model: nn.Module, samples: Tensor) -> Profile:
    if len(samples) == 1:
        samples = torch.cat([samples, samples])
    random_state = _random_state(samples.device)
    with _Allocations() as batch:
        together = model(samples)
    if not isinstance(together, Tensor) or together.shape != (len(samples),):
        found = f"shape {tuple(together.shape)}" if isinstance(together, Tensor) else f"a {type(together).__name__}"
        raise NotAWavefunctionError(
            f"A wavefunction must return log ψ as one tensor of shape (n,), but for n = {len(samples)} samples the "
            f"model returned {found}. If it ends in Linear(..., 1), add .squeeze(-1)."
        )
    if not (together.is_floating_point() or together.is_complex()):
        raise NotAWavefunctionError(
            f"A wavefunction must return real or complex log ψ, but the model returned {together.dtype}."
        )

    with _Allocations() as singles:
        alone = torch.cat([model(sample[None]).reshape(1) for sample in samples])
    # Compared as amplitudes, since phases are free to differ by 2π. The median spares samples that sit near a node.
    tensors = together, samples, *model.parameters()
    eps = max(torch.finfo(each.dtype).eps for each in tensors if each.is_floating_point() or each.is_complex())
    mismatch = ((together - alone).exp() - 1).abs() / (10 * eps**0.5 + 100 * eps * together.abs())
    if mismatch.nanmedian() > 1 or not torch.equal(random_state, _random_state(samples.device)):
        raise NotAWavefunctionError(
            "The model is not a wavefunction: a sample's value changes from call to call, or with the rest of its "
            "batch. Remove randomness and anything that mixes samples."
        )
    # Tensors that a single sample makes too, such as reshaped weights, do not grow with the batch.
    per_sample = (sum(batch.sizes) - sum(singles.sizes) // len(samples)) // (len(samples) - 1)
    largest = max([samples.nbytes, *set(batch.sizes) - set(singles.sizes)]) // len(samples)
    return Profile(max(per_sample, _LARGEST_TENSOR_WEIGHT * largest), together.is_complex(), frozenset(batch.functions))


def electron_shortcuts(model: nn.Module) -> ElectronShortcuts | None:
    """Return the cheap moves of a model of electrons at its present parameters, if it has any."""
    if (offer := fast_paths.method(model, "electron_shortcuts")) is None:
        fast_paths.say_if_lost(model, "electron_shortcuts")
        return None
    return offer()  # type: ignore[no-any-return]

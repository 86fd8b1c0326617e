"""`VMC` for the `Trainer` of the package `pytorch-lightning`. Checkpoints pass between the two packages."""

from pytorch_lightning import Callback, LightningModule

from torch_prime_sr.training._module import VMCHooks
from torch_prime_sr.training._monitors import MonitorHooks
from torch_prime_sr.training._signals import SignalHooks

__all__ = ["VMC"]


class _MonitorSteps(MonitorHooks, Callback):  # type: ignore[misc]
    pass


class _SaveOnSignal(SignalHooks, Callback):  # type: ignore[misc]
    pass


class VMC(VMCHooks, LightningModule):  # type: ignore[misc]
    __doc__ = VMCHooks.__doc__
    _callback_types = _MonitorSteps, _SaveOnSignal

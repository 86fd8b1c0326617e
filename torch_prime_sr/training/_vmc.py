"""`VMC` and its callbacks for the package `lightning`."""

from lightning.pytorch import Callback, LightningModule

from torch_prime_sr.training._module import VMCHooks
from torch_prime_sr.training._monitors import MonitorHooks
from torch_prime_sr.training._signals import SignalHooks


class MonitorSteps(MonitorHooks, Callback):
    pass


class SaveOnSignal(SignalHooks, Callback):
    pass


class VMC(VMCHooks, LightningModule):
    __doc__ = VMCHooks.__doc__
    _callback_types = MonitorSteps, SaveOnSignal

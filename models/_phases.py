"""Giving a trained real model the freedom of a phase, without changing its ψ."""

import copy

import torch
from torch import Tensor, nn

from torch_prime_sr._wavefunctions import wavefunction


class WithPhase(nn.Module):
    """Any real model, whose phase is the change of a copy of it from where both began."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.magnitude, self.phase, self.start = model, copy.deepcopy(model), copy.deepcopy(model).requires_grad_(False)

    def forward(self, samples: Tensor) -> Tensor:
        signs, logs = wavefunction.signed(self.magnitude, samples)
        phases = (self.phase(samples) - self.start(samples)).nan_to_num(0, 0, 0)
        return torch.complex(logs, phases if signs is None else phases + signs.detach().angle())


def made_complex(model: nn.Module, samples: Tensor) -> nn.Module:
    """Return the model with a complex output. One that has a method `allow_phases` is changed in place."""
    for part in list(model.modules()):
        getattr(part, "allow_phases", lambda: None)()
    with torch.no_grad():
        return model if model(samples).is_complex() else WithPhase(model)

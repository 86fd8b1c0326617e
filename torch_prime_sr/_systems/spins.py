"""What the systems of spins on a lattice share."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from pydantic import PositiveFloat, field_validator

from torch_prime_sr._geometry.crystal import CELLS, Crystal
from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._geometry.spin_states import from_noise
from torch_prime_sr._systems.base import Problem
from torch_prime_sr._systems.built_in import BuiltInSystem
from torch_prime_sr._systems.measurements import for_spins
from torch_prime_sr._systems.units import PAULI
from torch_prime_sr.hamiltonians._spin import SpinHamiltonian
from torch_prime_sr.models import RBM, SymmetricRBM
from torch_prime_sr.samplers import SpinSampler

# What config version 1 gave symmetric-rbm, by whether it is complex.
_FIRST_SYMMETRIC_RBM: dict[bool, dict[str, float]] = {
    False: {"alpha": 8.0, "norm_constraint": 3e-4},
    True: {"alpha": 16.0, "damping": 0.05, "steps": 1500},
}


class LatticeSystem(BuiltInSystem):
    lattice: str
    """chain:N; square, triangular, honeycomb or kagome with :L or :LXxLY; cubic:L or cubic:LXxLYxLZ."""
    open: bool = False
    """Open boundaries in place of periodic ones."""
    coupling: float = 1.0
    """The coupling J."""
    model: str = "rbm"
    """rbm, symmetric-rbm, or your own class as file.py:Class or module:Class."""
    complex: bool = False
    """Give the RBM complex parameters, which a ground state with signs needs."""
    alpha: PositiveFloat = 5.0
    """Hidden units for each site. For symmetric-rbm the default is 256 / sites, kept between 8 and 16."""

    built_in_models = ("rbm", "symmetric-rbm")
    built_in_settings = ("alpha", "complex")
    correlated_axes: ClassVar[str] = "xyz"
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"proposals": ("lattice",)}

    @field_validator("lattice")
    @classmethod
    def _normalise_lattice(cls, text: str) -> str:
        text = re.sub(r"\s", "", text.lower()).replace("×", "x")
        found = re.fullmatch(r"([a-z]+):([1-9][0-9]*(?:x[1-9][0-9]*)*)", text)
        if not found or found[1] not in CELLS or len(found[2].split("x")) not in (1, _dimension(found[1])):
            raise ValueError(f"expected {str(cls.model_fields['lattice'].description).rstrip('.')}")
        return text

    @property
    def label(self) -> str:
        return f"{self.name}-{self.lattice.replace(':', '-')}"

    @property
    def model_identity(self) -> dict[str, Any]:
        kind, sides = self._shape
        return {"system": self.name, "lattice": f"{kind}:{'x'.join(map(str, sides))}"} | super().model_identity

    @property
    def _shape(self) -> tuple[str, list[int]]:
        """The kind of lattice, and its side along each axis."""
        kind, text = self.lattice.split(":")
        sides = [int(side) for side in text.split("x")]
        return kind, sides * (_dimension(kind) // len(sides))

    def first_defaults(self) -> dict[str, Any]:
        return super().first_defaults() | (_FIRST_SYMMETRIC_RBM[self.complex] if self.model == "symmetric-rbm" else {})

    @abstractmethod
    def _hamiltonian(self, lattice: Lattice) -> SpinHamiltonian: ...

    def _build(self, device: torch.device) -> Problem:
        kind, sides = self._shape
        # Memory is checked before the lattice is built, which for an absurd size would itself take long.
        n_sites = Crystal(kind, tuple(sides), True).n_sites
        config = self
        if self.model == "symmetric-rbm":
            # A filter has one weight for each site, so a small lattice needs more of them.
            config = self.with_defaults(alpha=float(min(max(round(256 / n_sites), 8), 16)))
        if self.user_code:
            self.require_memory(n_sites, 4 * n_sites, device, 1)
        else:
            n_hidden = round(config.alpha * n_sites)
            n_parameters = n_hidden * (n_sites if self.model == "rbm" else 1)
            # The tables of weights count as if they were spread over the walkers.
            per_walker = 2 * (n_sites + n_hidden) + 8 * n_sites * n_hidden // self.walkers
            self.require_memory(n_parameters, per_walker, device, 2 if self.complex else 1)

        lattice = getattr(Lattice, kind)(*sides, periodic=not self.open)
        hamiltonian = self._hamiltonian(lattice)
        if self.user_code:
            model = self._user_model(lattice=lattice, n_sites=n_sites)
        else:
            rbm = partial(RBM, n_sites) if self.model == "rbm" else partial(SymmetricRBM, lattice)
            model = rbm(config.alpha, self._dtype.to_complex() if self.complex else self._dtype)
        self._try(
            model, hamiltonian, from_noise(torch.rand(8, n_sites), hamiltonian.magnetization).to(self._dtype), device
        )
        sampler = SpinSampler(
            hamiltonian, self.walkers, n_proposals=self.proposals, burn_in=self.burn_in, seed=self.seed
        )
        config = config.with_defaults(proposals=sampler.n_proposals, burn_in=sampler.burn_in)
        return Problem(config, model, hamiltonian, sampler, PAULI, for_spins(hamiltonian, self.correlated_axes))


def _dimension(kind: str) -> int:
    return len(CELLS[kind][0])

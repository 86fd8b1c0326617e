"""OrbitalNet: a mean field's determinants, corrected by a small network."""

import os
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.elements import atomic_number
from torch_prime_sr._geometry.molecule import Molecule, checked_molecule, nuclei_of
from torch_prime_sr._laplacian.forward import forward_laplacian
from torch_prime_sr._molecules.orbitals import N_FUNCTIONS, Orbitals, orbitals_of
from torch_prime_sr._molecules.slater import SlaterBasis, slater_values
from torch_prime_sr._runtime import checks, quick
from torch_prime_sr._runtime.constants import placed
from torch_prime_sr.models._determinants import check_dtype, check_electrons, signed_sum

if TYPE_CHECKING:
    from torch_prime_sr._jacobian.blocks import Block
    from torch_prime_sr.models._orbital_net_compiled import CompiledOrbitalNet

def X(name, default):
    return type(default)(os.environ.get(name, default))

def G(s, k):
    return torch.from_numpy(np.stack([s, X(k+"E", 1.0) * np.minimum(s, 1) ** X(k+"EP", 0.0), X(k+"O", 3.5) / s * np.minimum(s, 1) ** X(k+"OP", 1.0)], -1))

VECTOR_GAIN = 3.5
"""Brings the largest value of a vector feature to about one."""
_N_SCALES = 4


class OrbitalNet(nn.Module):
    """TODO"""

    part_types = (nn.ModuleList, nn.Linear)

    shell_atoms: Tensor
    shell_momenta: Tensor
    exponents: Tensor
    roundings: Tensor
    basis_functions: Tensor
    coefficients: Tensor
    term_functions: Tensor
    term_outputs: Tensor
    output_offsets: Tensor
    output_scales: Tensor
    nuclear_scales: Tensor
    pair_scales: Tensor
    signs: Tensor

    def __init__(
        self,
        molecule: Molecule,
        mean_field: Any = None,
        *,
        width: int = 32,
        n_determinants: int | None = None,
        jastrow: bool = True,
        backflow: bool = True,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        self.molecule, self.width = checked_molecule(molecule), checks.integer("width", width, 2)
        check_dtype(dtype)
        if n_determinants is not None:
            checks.integer("n_determinants", n_determinants)
        orbitals = orbitals_of(molecule, mean_field)
        self.n_determinants = n_determinants or usual_determinants(width, orbitals)
        self.hartree_fock_energy = orbitals.hartree_fock_energy
        self._n_up, self._n_electrons = molecule.n_up, molecule.n_electrons
        self.cusp_range, self.cusp_strength = X("CUSP", 0.3), float(jastrow)

        # Where the mean field has fewer determinants than are wanted, they repeat and share their weights.
        picks = torch.arange(self.n_determinants, device="cpu") % len(orbitals.weights)
        # As logarithms. A plain weight can fall to zero while its determinant grows, and so get a huge derivative.
        self.log_weights = nn.Parameter((orbitals.weights[picks].abs() / picks.bincount()[picks]).log().to(dtype).to(torch.get_default_device()))
        tables = _basis_tables(orbitals) | _term_tables(orbitals.occupied[:, picks], jastrow, backflow) | _scales(molecule)
        # The signs follow from how the orbitals are ordered, so they stay when parameters go to another geometry.
        tables["signs"] = orbitals.weights[picks].sign()
        for name, table in tables.items():
            self.register_buffer(name, table.to(self.log_weights.device, dtype if table.is_floating_point() else None, copy=True))

        def layer(n_inputs: int, n_outputs: int, gain: float) -> nn.Linear:
            linear = nn.Linear(n_inputs, n_outputs, bias=False, dtype=dtype)
            nn.init.normal_(linear.weight, std=gain * n_inputs**-0.5)
            return linear

        channels = X("CH", width // 2)
        self.embedding = layer(4 * _N_SCALES * len(molecule.symbols) + 2, width, X("GE", 0.7))
        self.own = layer(width, 2 * channels + width, X("GO", 0.5))
        self.even_filters = nn.ModuleList(layer(_N_SCALES, channels, X("GF", 0.7)) for _ in range(2))
        self.odd_filters = nn.ModuleList(layer(3 * _N_SCALES, channels, X("GF", 0.7)) for _ in range(2))
        self.mixing = nn.ModuleList(layer(channels, width, X("GM", 0.3)) for _ in range(2))
        self.hidden = nn.ModuleList(layer(width, width, 1.0) for _ in range(X("HID", 0)))
        # Small, so that training starts at the mean field, but not zero: equal determinants would stay equal.
        self.outputs = nn.ModuleList(layer(width, len(self.output_offsets), X("GU", 0.03)) for _ in range(2))

    def forward(self, electrons: Tensor) -> Tensor:
        """Return log|ψ|, `(n,)`, for electrons `(n, n_electrons, 3)` in Bohr, spin-up first."""
        return self.signed(electrons)[1]

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of ψ and log|ψ|, each `(n,)`."""
        check_electrons(self, electrons, self._n_electrons)
        offsets = electrons[:, :, None] - nuclei_of(self.molecule, electrons)[0]
        activations, log_psi = self._activations(electrons, offsets)
        basis = SlaterBasis(self.shell_atoms, self.shell_momenta, self.exponents, self.roundings)
        slaters, signs, logs = slater_values(offsets, basis, self.basis_functions), self.signs, self.log_weights
        for spin, (start, count) in enumerate([(0, self._n_up), (self._n_up, self._n_electrons - self._n_up)]):
            if count:
                outputs = self.outputs[spin](activations[:, start : start + count])
                outputs = outputs * self.output_scales + self.output_offsets
                functions = slaters[:, start : start + count] @ self.coefficients[spin].T
                terms = _picked(functions, self.term_functions[spin, :, :count]) * _picked(outputs, self.term_outputs[:, :count])
                # A copy, since torch gets the per-sample derivative of a strided view's determinant wrong.
                sign, logarithm = torch.linalg.slogdet(terms.sum(-1).transpose(1, 2).contiguous())
                signs, logs, log_psi = signs * sign, logs + logarithm, log_psi + outputs[..., 0].sum(1)
        sign, logarithm = signed_sum(signs, logs)
        return sign, logarithm + log_psi

    def _activations(self, electrons: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last layer, `(n, n_electrons, width)`, and the logarithm of the cusp factor, `(n,)`."""
        even, odd = bumps(offsets, offsets.square().sum(-1, keepdim=True).sqrt(), self.nuclear_scales)
        spins = placed(_spin_features, electrons, self._n_electrons, self._n_up).expand(len(electrons), -1, -1)
        embedded = self.embedding(torch.cat([torch.cat([even, odd], -1).flatten(-2), spins], -1)).tanh()
        channels = self.mixing[0].in_features
        receivers, senders, inputs = self.own(embedded).split([channels, channels, self.width], -1)

        kinds = placed(_pair_kinds, electrons, self._n_electrons, self._n_up)
        between = electrons[:, :, None] - electrons[:, None]
        # The root of zero has no derivative, so the diagonal is moved off zero, and then masked by `kinds`.
        distances = (between.square().sum(-1, keepdim=True) + (1 - kinds[0] - kinds[1])).sqrt()
        even, odd = bumps(between, distances, self.pair_scales)
        gates = 1 + (receivers[:, :, None] + senders[:, None]).tanh()
        for kind in range(2):
            filters = self.even_filters[kind](even) + self.odd_filters[kind](odd)
            inputs = inputs + self.mixing[kind]((filters * gates * kinds[kind]).sum(2))
        act = (lambda x: 0.5 * x * (1 + x.tanh())) if X("ACT", 0) else torch.tanh
        activations = act(inputs)
        for layer in self.hidden:
            activations = activations + act(layer(activations))
        # Each pair stands twice, and its slope at contact is Kato's: 1/4 for equal spins, and 1/2 for opposite ones.
        cusps = (kinds[0] / 8 + kinds[1] / 4) / (self.cusp_range + distances)
        return activations, -self.cusp_strength * self.cusp_range**2 * cusps.sum((1, 2, 3))

    def electron_shortcuts(self) -> "CompiledOrbitalNet | None":
        """Return the compiled form at the present parameters. There is one for float32 on the CPU."""
        if not (self.log_weights.is_cpu and self.log_weights.dtype == torch.float32) or quick.is_transformed():
            return None
        from torch_prime_sr.models._orbital_net_compiled import CompiledOrbitalNet  # Late, since it loads Numba.

        return CompiledOrbitalNet(self)

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `forward_laplacian(self, electrons)` does."""
        compiled = self.electron_shortcuts()
        return forward_laplacian(self, electrons) if compiled is None else compiled.gradient_and_laplacian(electrons)

    def jacobian_blocks(self, samples: Tensor) -> "list[Block] | None":
        compiled = self.electron_shortcuts()
        return None if compiled is None else compiled.jacobian(samples)


def usual_determinants(width: int, orbitals: Orbitals) -> int:
    """Return one for every eight features, in whole copies of the mean field's own."""
    return len(orbitals.weights) * max(width // 8 // len(orbitals.weights), 1)


def bumps(vectors: Tensor, distances: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Return a bump of each range, `(..., n_scales)`, and the vectors within each, `(..., 3 n_scales)`.

    All are flat at contact, so that the cusps stay exact.
    """
    ranges, heights, gains = scales.unbind(-1)
    closeness = (1 + distances / ranges).reciprocal()
    values = closeness.square() * (3 - 2 * closeness)
    return heights * values, ((gains * values.square())[..., None] * vectors[..., None, :]).flatten(-2)


def _picked(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(-1, index.flatten()).unflatten(-1, index.shape)


def _basis_tables(orbitals: Orbitals) -> dict[str, Tensor]:
    names = "shell_atoms", "shell_momenta", "exponents", "roundings"
    return dict(zip(names, orbitals.basis, strict=True)) | {
        "basis_functions": orbitals.basis.functions(),
        "coefficients": orbitals.coefficients.flatten(1, 2),
    }


def _term_tables(occupied: Tensor, jastrow: bool, backflow: bool) -> dict[str, Tensor]:
    """Say which function is multiplied by which output in each term of each entry, and what the outputs start at.

    Output 0 is the Jastrow term. Each determinant then has a displacement, and a factor and a shift for each orbital.
    """
    _, n_determinants, size = occupied.shape
    index = torch.arange(n_determinants * (2 * size + 3), device="cpu").view(n_determinants, -1) + 1
    factors, shifts, displacements = index.split([size, size, 3], 1)
    if X("SHAREXI", 0):
        displacements = displacements[:1].expand(n_determinants, -1)
    if X("SHAREF", 0):
        factors = factors[:1].expand(n_determinants, -1)
    term_outputs = torch.cat([factors[..., None], shifts[..., None], displacements[:, None].expand(-1, size, -1)], -1)
    nt = X("NT", 2)
    term_outputs = term_outputs[..., :nt].unique(return_inverse=True)[1] + 1
    offsets = torch.zeros(int(term_outputs.max()) + 1, dtype=torch.float64, device="cpu")
    scales = torch.full_like(offsets, float(backflow) * X("SB", 1.0))
    offsets[term_outputs[..., 0]], scales[0] = 1, float(jastrow) * X("SJ", 1.0)
    return {
        "term_functions": N_FUNCTIONS * occupied[..., None] + torch.arange(nt, device="cpu"),
        "term_outputs": term_outputs,
        "output_offsets": offsets,
        "output_scales": scales,
    }


def _scales(molecule: Molecule) -> dict[str, Tensor]:
    """Return the ranges of the bumps in Bohr, from the innermost shell that is there to a bond's length."""
    pairs = zip_longest(molecule.symbols, molecule.pseudopotentials)
    shortest = np.array([X("SC", 0.25) if core and core.n_core else min(X("S0", 1.0) / atomic_number(symbol), 0.4) for symbol, core in pairs])
    return {
        "nuclear_scales": G(np.geomspace(shortest, X("S1", 2.5), _N_SCALES, axis=1), "N"),
        "pair_scales": G(np.geomspace(X("P0", 1.5) * shortest.min(), X("P1", 3.0), _N_SCALES), "P"),
    }


def _spin_features(n_electrons: int, n_up: int) -> list[list[int]]:
    return [[1, 1 if electron < n_up else -1] for electron in range(n_electrons)]


def _pair_kinds(n_electrons: int, n_up: int) -> list[list[list[list[bool]]]]:
    """Return which pairs have equal spins, and which opposite ones, `(2, i, j, 1)`."""
    electrons = range(n_electrons)
    return [
        [[[i != j and ((i < n_up) == (j < n_up)) == equal] for j in electrons] for i in electrons]
        for equal in (True, False)
    ]

"""The total spin of electrons in space, from the amplitudes after two of opposite spins have changed places."""

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._molecules.antisymmetry import require_sign
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._wavefunctions import wavefunction


def raised(molecule: Molecule, model: nn.Module, electrons: Tensor, downs: Tensor | None = None) -> Tensor:
    """Return `1 − Σᵢ ψ(x with i and j swapped) / ψ(x)`, `(n,)`, over the spins up `i`, for one spin down `j`.

    This is `S₊ψ / ψ` with `j` turned up, so it is zero everywhere if the total spin equals its projection. Its sum over
    `j` is the local value of `S² − Sᶻ (Sᶻ + 1)`. `downs` counts among the spins down. By default they take turns.
    """
    n_up, device = molecule.n_up, electrons.device
    if not molecule.n_down:
        return torch.zeros_like(electrons[:, 0, 0])
    require_sign(molecule, model, electrons, "The total spin")
    downs = torch.arange(len(electrons), device=device) % molecule.n_down if downs is None else downs
    # Exchanging two of a spin leaves every ratio as it is, so `j` can always be the last.
    electrons = _swapped(electrons, n_up + downs[:, None])[:, 0]
    if compiled := getattr(wavefunction.electron_shortcuts(model), "swap_ratios", None):
        return 1 - compiled(electrons).sum(1)  # type: ignore[no-any-return]
    chunks = memory.chunks(len(electrons), 3 * (n_up + 1) * electrons[0].nbytes, device)
    return torch.cat([1 - swap_ratios(model, electrons[rows], n_up).sum(1) for rows in chunks])


def swap_ratios(model: nn.Module, electrons: Tensor, n_up: int) -> Tensor:
    """Return `ψ'/ψ`, `(n, n_up)`, where each electron of spin up changes places with the last one of spin down."""
    # The last is first swapped with itself, which gives the sample's own amplitude.
    partners = torch.arange(-1, n_up, device=electrons.device)[None] % electrons.shape[1]
    signs, logs = wavefunction.evaluate_signed(model, _swapped(electrons, partners).flatten(0, 1))
    logs = logs.view(len(electrons), -1)
    ratios = (logs[:, 1:] - logs[:, :1]).exp()
    return ratios if signs is None else ratios * (signs := signs.view_as(logs))[:, 1:] * signs[:, :1]


def _swapped(electrons: Tensor, partners: Tensor) -> Tensor:
    """Return `(n, k, n_electrons, 3)`, with the last electron in the place of each of `partners`, `(n or 1, k)`."""
    places, last = torch.arange(electrons.shape[1], device=electrons.device), electrons.shape[1] - 1
    orders = torch.where(places == last, partners[..., None], torch.where(places == partners[..., None], last, places))
    return electrons[:, None].take_along_dim(orders[..., None], 2)

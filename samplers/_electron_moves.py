"""The moves of `ElectronSampler`. Each is a `Move` of walkers `(n, n_electrons, 3)`."""

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.constants import placed
from torch_prime_sr._molecules.electron_start import innermost_exponents
from torch_prime_sr._molecules.molecule import Molecule, nuclei_of

# In Bohr. Beyond this, a density falls off at one rate however far away the nucleus is.
_LONGEST_SCALE = 2.0
# In inverse Bohr: a little more diffuse than the valence shell of most atoms.
_OUTER_EXPONENT = 0.7


class ElectronMoves:
    """The proposals for walkers with the dtype and device of `like`. Random numbers come from `generator`."""

    def __init__(self, molecule: Molecule, like: Tensor, generator: torch.Generator, width: float = 0) -> None:
        self._width = width
        self._n_up, self._n_down, self._generator = molecule.n_up, molecule.n_down, generator
        self._heaviest = float(innermost_exponents(molecule).max())
        self._nuclei, charges = nuclei_of(molecule, like)[0], placed(innermost_exponents, like, molecule)
        self._core_radii = 1 / charges
        # Three exponential clouds on each atom, from its core to its valence shell: `(n_atoms, 3)`.
        outer = torch.full_like(charges, _OUTER_EXPONENT)
        self._exponents = torch.stack([charges, (charges * outer).sqrt(), outer], dim=1)

    def draw(self, kind: str, n_walkers: int) -> list[Tensor]:
        """Return the random numbers that a move of this kind takes, on the CPU."""
        n_electrons = self._n_up + self._n_down
        if kind == "sweep":
            return [*self.draw("step", n_walkers), *self.draw("jump", n_walkers)]
        if kind == "exchange":
            ups, downs = self._choice(n_walkers, self._n_up), self._choice(n_walkers, self._n_down)
            return [torch.stack([ups, self._n_up + downs], 1)]
        if kind == "jump":
            choices = self._choice(n_walkers, n_electrons), self._choice(n_walkers, self._exponents.numel())
            # The radius of a density exp(−2ζr) is a chi-squared number of six degrees of freedom, over 4ζ.
            radii = self._normal(n_walkers, 6).to(self._nuclei.dtype).square().sum(1, keepdim=True) / 4
            return [*choices, radii * torch.nn.functional.normalize(self._normal(n_walkers, 3).to(radii), dim=1)]
        return [self._normal(n_walkers, n_electrons, 3)]

    def step(self, walkers: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Move all electrons by a Gaussian step: `width` at the heaviest nucleus, and longer away from the nuclei."""
        proposed, corrections = self._steps(walkers, self._width, noise)
        return proposed, corrections.sum(1)

    def sweep(self, walkers: Tensor, stride: float, noise: Tensor, *jump: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Propose a move for each electron alone: the `jump` for one, and `stride` steps for the others.

        None depends on the other electrons, so they may be taken in turn. The corrections are `(n, n_electrons)`, and
        so is the third result, which says who steps.
        """
        stepped, corrections = self._steps(walkers, stride * self._width, noise)
        jumped, of_jump = self.jump(walkers, *jump)
        steps = torch.arange(walkers.shape[1], device=walkers.device) != jump[0][:, None]
        return torch.where(steps[..., None], stepped, jumped), torch.where(steps, corrections, of_jump[:, None]), steps

    def plain_step(self, walkers: Tensor, noise: Tensor) -> tuple[Tensor, None]:
        """Move all electrons by a Gaussian step of the same `width` everywhere."""
        return walkers.add(noise, alpha=self._width), None

    def jump(self, walkers: Tensor, electrons: Tensor, clouds: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Draw one electron anew from a cloud around any nucleus, however far away that is."""
        rows = torch.arange(len(walkers), device=walkers.device)
        targets = self._nuclei[clouds // self._exponents.shape[1]] + offsets / self._exponents.flatten()[clouds, None]
        old, new = self._log_density(torch.stack([walkers[rows, electrons], targets]))
        return walkers.index_put((rows, electrons), targets), old - new

    def exchange(self, walkers: Tensor, pairs: Tensor) -> tuple[Tensor, None]:
        """Let two electrons of opposite spins change places."""
        rows = torch.arange(len(walkers), device=walkers.device)[:, None]
        return walkers.index_put((rows, pairs), walkers[rows, pairs.flip(1)]), None

    def _steps(self, walkers: Tensor, width: float, noise: Tensor) -> tuple[Tensor, Tensor]:
        before = self._length_scales(walkers)
        proposed = walkers.addcmul(noise, before[..., None], value=width * self._heaviest)
        ratios = before / self._length_scales(proposed)
        return proposed, 3 * ratios.log() + noise.square().sum(2) * (1 - ratios.square()) / 2

    def _distances(self, points: Tensor) -> Tensor:
        return torch.linalg.vector_norm(points[..., None, :] - self._nuclei, dim=-1)  # type: ignore[no-any-return]

    def _length_scales(self, walkers: Tensor) -> Tensor:
        """Return the distance over which ψ changes near each electron, `(n, n_electrons)`."""
        return self._distances(walkers).hypot(self._core_radii).amin(-1).clamp(max=_LONGEST_SCALE)

    def _log_density(self, points: Tensor) -> Tensor:
        """Return the log of the clouds' joint density, up to a constant."""
        logs = 3 * self._exponents.log() - 2 * self._exponents * self._distances(points)[..., None]
        return logs.flatten(-2).logsumexp(-1)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float32, device=CPU)

    def _choice(self, n_walkers: int, n_options: int) -> Tensor:
        return torch.randint(n_options, (n_walkers,), generator=self._generator, device=CPU)

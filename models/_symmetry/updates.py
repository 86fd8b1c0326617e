"""The updates of a sum over images, from those of the model in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import like, widest_float
from torch_prime_sr._jacobian.blocks import as_real
from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr.models._sums import NO_MOVE, NO_RATIO, scaled_terms

# While a walker climbs from a random start, its terms grow with each move. This keeps them in range.
_MOVES_PER_RESCALING = 8


@dataclass(frozen=True, eq=False)
class Images:
    """How a group acts on configurations: image `g` of `x` is `signs[g] · x[modes[g]]`."""

    modes: Tensor
    """`(n_images, n_modes)`."""
    signs: Tensor | None = None
    """-1 for the images whose spins are turned over, `(n_images,)`, or None if there are none."""
    crossings: Tensor | None = None
    """For fermions, which pairs of modes each image reverses, `(n_modes, n_images, n_modes)`."""

    def of(self, x: Tensor) -> Tensor:
        """Return `(n, n_images, n_modes)`."""
        images = x[:, self.modes]
        return images if self.signs is None else images * self.signs[:, None]


class SymmetrizedUpdates(TorchUpdates):
    """Each image of each walker is a walker of `inner`. `factors`, `(n, n_images)`, multiply their amplitudes.

    An image's term is carried along by its ratios, so one on which the inner ψ vanishes makes the updates fail.
    """

    def __init__(self, model: nn.Module, start: Tensor, inner: TorchUpdates, images: Images, factors: Tensor) -> None:
        super().__init__(model, start)
        self._inner, self._images, self._x, self.can_fail = inner, images, start, inner.can_vanish
        self._places, self._n_moves = images.modes.argsort(1).T, 0
        signs, logs = inner.first_amplitudes()
        shape = len(start), len(images.modes)
        self._eps = torch.finfo(start.dtype).eps
        logs = like(logs.view(shape), widest_float(start.device)) - math.log(shape[1])
        self._terms, self._scale = scaled_terms(factors if signs is None else factors * signs.view(shape), logs)
        self._total = self._sum(self._terms, NO_RATIO)

    def first_amplitudes(self) -> tuple[Tensor, Tensor]:
        return self._total.sgn(), self.log_magnitudes()

    def log_magnitudes(self) -> Tensor:
        return self._total.abs().log() + self._scale

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        ratios = self._inner.ratios(*self._in_images(modes, changes))
        return self._sum(self._terms_after(ratios, modes, changes), NO_RATIO) / self._total[:, None]

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        move = modes[:, None], changes[:, None]
        ratios = self._inner.propose(*(each[:, 0] for each in self._in_images(*move)))
        terms = self._terms_after(ratios, *move)[:, 0]
        self._proposed = modes, changes, terms, (total := self._sum(terms, NO_MOVE))
        # A walker that started where ψ vanishes wanders freely until it finds the support.
        return (total / self._total).masked_fill_(self._total == 0, math.inf)

    def accept(self, accepted: Tensor) -> None:
        modes, changes, terms, total = self._proposed
        self._inner.accept(accepted[:, None].expand(terms.shape).flatten())
        self._terms, self._total = terms.where(accepted[:, None], self._terms), total.where(accepted, self._total)
        self._n_moves += 1
        if self._n_moves % _MOVES_PER_RESCALING == 0:
            size = self._terms.abs().amax(1)
            self._terms, self._total, self._scale = (
                self._terms / size[:, None],
                self._total / size,
                self._scale + size.log(),
            )
        if self._images.crossings is not None:
            self._x = self._x.scatter_add(1, modes, changes * accepted[:, None])

    def _in_images(self, modes: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
        """Turn moves, `(n, k, width)`, into those of the images, `(n * n_images, k, width)`."""
        places, signs = self._places[modes].movedim(3, 1), self._images.signs
        changes = changes[:, None].expand(places.shape) if signs is None else changes[:, None] * signs[:, None, None]
        return places.flatten(0, 1), changes.flatten(0, 1)

    def _terms_after(self, ratios: Tensor, modes: Tensor, changes: Tensor) -> Tensor:
        """Return `(n, k, n_images)`, given the images' ratios."""
        # No ratio can bring a term back from zero.
        terms = self._terms.masked_fill(self._terms == 0, math.nan) if self.can_fail else self._terms
        terms = terms[:, None] * ratios.view(*self._terms.shape, -1).mT
        if (crossings := self._images.crossings) is None:
            return terms
        # The pairs of fermions that an image reverses number x·Cx, which changes by Δ·(C + Cᵀ)(x + Δ/2).
        halfway = self._x[:, None].expand(-1, modes.shape[1], -1).scatter_add(2, modes, changes / 2)
        rows = crossings[modes] + crossings.permute(2, 1, 0)[modes]
        counts = (torch.einsum("nkwgm,nkm->nkwg", rows, halfway) * changes[..., None]).sum(2)
        return terms * (1 - 2 * (counts % 2))

    def _sum(self, terms: Tensor, n_roundings: float) -> Tensor:
        """Sum over the images. What cancels to within so many rounding errors is zero."""
        total, size = terms.sum(-1), torch.linalg.vector_norm(as_real(terms).flatten(terms.ndim - 1), 1, dim=-1)
        return total.masked_fill_(total.abs() <= n_roundings * self._eps / terms.shape[-1] * size, 0)

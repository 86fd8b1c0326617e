"""The positive factor that multiplies a pair product: a Jastrow factor times a symmetric RBM."""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr.models._pairs.layout import Layout
from torch_prime_sr.models._rbm.model import log_cosh

# Of a hole, a spin up, a spin down and a doublon.
_SPIN, _CHARGE, _NOT_SINGLE = (0, 1, -1, 0), (-1, 0, 0, 1), (1, 0, 0, 1)
FLIPPED = [0, 2, 1, 3]
"""The state that each becomes when the spins are turned over. Order in the plane has no use for it."""
# A weak or widely spread filter is only a Jastrow factor, and training hardly leaves that saddle point. So a new one
# has an angle of this spread, and its weights fall by this factor with each bond from its centre.
_FIRST_ANGLE, _FIRST_DECAY = 0.3, 0.25
# The optimizer's damping holds still whatever responds far less than the rest. These scales make the weights and the
# couplings respond about as much as the pairs.
_WEIGHT_SCALE, _JASTROW_SCALE = 8.0, 0.3


class SiteFactor(nn.Module):
    """`log F = Σ_{i ≤ j} v[i, j] · (features of i and j) + Σ_{filters, symmetries} log cosh θ`, all real.

    A site's features are its spin, and for electrons its charge and whether it is a hole or a doublon. Pairs of sites
    that a symmetry joins share their `v`. Each symmetry applies every filter to the features in its own way, which
    gives an angle `θ`. So `F` is unchanged by the symmetries, and by turning all spins over if `is_even`.

    Most of a filter's effect is its second order, `θ²/2`, which is only another Jastrow factor. Its derivatives would
    be a thousand times as large as those of the rest. So `v` is the parameter `jastrow` less that second order. This
    changes the coordinates, and not the set of states.

    Args:
        group: The permutations of the sites, `(n_symmetries, n_sites)`.
        distances: The numbers of bonds between the sites, `(n_sites, n_sites)`.
        layout: What the sites' states mean.
    """

    features: Tensor
    """The value of each feature in each state, `(n_features, 4)`."""
    products: Tensor
    """What each kind of `v` multiplies, by the states of the two sites, `(n_kinds, 4, 4)`."""
    orbits: Tensor
    """The row of `jastrow` for each pair of sites, `(n_sites, n_sites)`."""
    shares: Tensor
    """What a product of two sites' weights adds to the second order of their orbit, `(n_sites, n_sites)`."""
    places: Tensor
    """Which row of `weights()` meets each site in each unit, `(n_sites, n_units)`."""

    def __init__(
        self, group: Tensor, distances: Tensor, layout: Layout, n_filters: int, is_even: bool, dtype: torch.dtype
    ) -> None:
        super().__init__()
        n_sites, n_features = group.shape[1], 1 + layout.space.is_fermionic * (2 - layout.space.is_exclusive)
        features = torch.tensor([_SPIN, _CHARGE, _NOT_SINGLE], dtype=dtype, device=CPU)
        features = features[:n_features, [state ^ layout.hole for state in range(4)]]
        products = features[:, :, None] * features[:, None]
        if n_features == 3:
            mixed = features[1, :, None] * features[2]
            products = torch.cat([products, (mixed + mixed.T)[None]])
        codes = torch.full((n_sites, n_sites), n_sites**2, device=CPU)
        for row in group:
            codes = torch.minimum(codes, row[:, None] * n_sites + row)
        orbits = torch.minimum(codes, codes.T).unique(return_inverse=True)[1]
        # A filter of spins alone has no bias, and is even as it stands. One of electrons is applied with both signs.
        places = torch.cat([group.T, group.T + n_sites], dim=1) if is_even and n_features > 1 else group.T
        shares = places.shape[1] / _JASTROW_SCALE / orbits.flatten().bincount()[orbits].to(dtype)
        shares.diagonal().div_(2)
        tables = {"features": features, "products": _JASTROW_SCALE * products}
        tables |= {"orbits": orbits, "shares": shares, "places": places.contiguous()}
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        self.jastrow = nn.Parameter(features.new_zeros(int(orbits.max()) + 1, len(products)))
        self._scale = _WEIGHT_SCALE / math.sqrt(places.shape[1])
        self.filters = nn.Parameter(_local_filters(distances, n_filters, n_features).to(dtype) / self._scale)
        self.biases = nn.Parameter(features.new_zeros(n_filters * (n_features > 1)))

    def couplings(self) -> Tensor:
        """Return the Jastrow exponent of any two sites in any two states, `(n_sites, 4, n_sites, 4)`."""
        exponents: Tensor = self.jastrow
        if len(self.filters):
            weights = self._saturated()[0]
            squares = torch.einsum("kif,kjf->ijf", weights, weights) * self.shares[..., None]
            squares = nn.functional.pad(squares, (0, len(self.products) - len(self.features)))
            exponents = exponents.index_put((self.orbits,), -squares, accumulate=True)
        return torch.einsum("ok,kst->ost", exponents, self.products)[self.orbits].transpose(1, 2)

    def weights(self) -> Tensor:
        """Return what a site's state adds to `θ`, `(n_filters, 2 n_sites, 4)`. The second half flips the spins."""
        weights = self.filters @ self.features
        if len(self.biases):
            weights = weights + self.biases[:, None, None] / weights.shape[1]
        return self._scale * torch.cat([weights, weights[..., FLIPPED]], dim=1)

    def forward(self, states: Tensor) -> Tensor:
        """Return log F, `(n,)`, for the sites' states, `(n, n_sites)`."""
        indicators, sites = self._indicators(states), torch.arange(len(self.orbits), device=states.device)
        couplings = (self.couplings() * (sites[:, None] <= sites)[:, None, :, None]).flatten(0, 1).flatten(1)
        jastrow = ((indicators @ couplings) * indicators).sum(1)
        log_factor: Tensor = jastrow + log_cosh(self._angles(indicators)).sum((1, 2))
        return log_factor

    def statistics(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the arguments of `derivatives`."""
        indicators, n_sites = self._indicators(states), len(self.orbits)
        walkers = torch.arange(len(states), device=states.device)[:, None]
        first, second = torch.triu_indices(n_sites, n_sites, device=states.device)
        counts = indicators.new_zeros(len(states), len(self.jastrow), 4, 4)
        where = walkers, self.orbits[first, second], states[:, first], states[:, second]
        counts.index_put_(where, counts.new_ones(()), accumulate=True)
        met = indicators.new_zeros(len(states), self.places.shape[1], 2 * n_sites, 4)
        units = torch.arange(self.places.shape[1], device=states.device)
        met[walkers[..., None], units, self.places, states[..., None]] = met.new_ones(())
        return counts, (self._angles(indicators).tanh() @ met.flatten(2)).unflatten(2, (-1, 4))

    def derivatives(self, counts: Tensor, slopes: Tensor) -> Tensor:
        """Return the derivatives of log F by `jastrow`, `filters` and `biases`, side by side.

        Args:
            counts: How many pairs of sites `i ≤ j` of each orbit are in each two states, `(n, n_orbits, 4, 4)`.
            slopes: The derivatives by `weights()`, `(n, n_filters, 2 n_sites, 4)`.
        """
        features, n_sites = self.features.to(slopes.dtype), len(self.orbits)
        by_filter = slopes[:, :, :n_sites] @ features.T
        if len(self.biases):
            by_filter = by_filter + slopes[:, :, n_sites:] @ features[:, FLIPPED].T
        by_bias = slopes[:, : len(self.biases)].sum((2, 3)) / n_sites
        by_orbit = counts.flatten(2) @ self.products.flatten(1).T.to(counts.dtype)
        if len(self.filters):
            weights, factors = (part.to(slopes.dtype) for part in self._saturated())
            by_square = by_orbit[..., : len(features)].mT[..., self.orbits] * self.shares
            by_saturated = 2 * torch.einsum("nfij,kjf->nkif", by_square, weights)
            along = (by_saturated * weights).sum((2, 3), keepdim=True)
            by_filter = by_filter - factors * by_saturated + factors**3 * along * weights
        return torch.cat([by_orbit.flatten(1), self._scale * by_filter.flatten(1), self._scale * by_bias], dim=1)

    @torch.no_grad()
    def adopt(self, jastrow: Tensor, filters: Tensor, biases: Tensor) -> None:
        """Take over another factor's `jastrow` for every pair of sites, and its filters. Further ones are kept."""
        sums = torch.zeros_like(self.jastrow).index_put_((self.orbits,), jastrow.to(self.jastrow), accumulate=True)
        self.jastrow.copy_(sums / self.orbits.flatten().bincount()[:, None])
        self.filters[: len(filters)], self.biases[: len(biases)] = filters, biases

    def _saturated(self) -> tuple[Tensor, Tensor]:
        """Return the weights that give the second order, in the shape of `filters`, and each filter's factor in them.

        Over angles of variance `σ²`, the mean curvature of log cosh is close to `1 / √(1 + 2σ²)`.
        """
        weights = self._scale * self.filters
        factors = (1 + 2 * weights.square().sum((1, 2), keepdim=True)) ** -0.25
        return factors * weights, factors

    def _indicators(self, states: Tensor) -> Tensor:
        return (states[..., None] == torch.arange(4, device=states.device)).flatten(1).to(self.jastrow.dtype)

    def _angles(self, indicators: Tensor) -> Tensor:
        """Return `θ`, `(n, n_filters, n_units)`."""
        return torch.einsum("nx,kxu->nku", indicators, self.weights()[:, self.places].transpose(2, 3).flatten(1, 2))


def _local_filters(distances: Tensor, n_filters: int, n_features: int) -> Tensor:
    """Return weights from torch's generator, `(n_filters, n_sites, n_features)`. Each filter sees one feature."""
    envelopes = _FIRST_DECAY ** distances[torch.randint(len(distances), (n_filters,), device=CPU)]
    weights = envelopes * torch.randn_like(envelopes)
    weights = weights / weights.norm(dim=1, keepdim=True)
    is_seen = torch.arange(n_filters, device=CPU)[:, None] % n_features == torch.arange(n_features, device=CPU)
    return torch.where(is_seen[:, None], _FIRST_ANGLE * weights[..., None], 0)

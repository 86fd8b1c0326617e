"""Making any spin model invariant under a group."""

import math

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.lattice import Lattice, checked_lattice
from torch_prime_sr._runtime import wavefunction


class Symmetrized(nn.Module):
    """`ψ(x) = mean over g of ψ_model(g x)`, at the cost of one evaluation of `model` for each `g`.

    Args:
        model: Any wavefunction of spins.
        lattice: The sites.
        spin_inversion: Whether to average over `x → −x` as well.
        symmetries: A group of permutations, `(n_symmetries, n_sites)`. By default the lattice's space group.
    """

    _images: Tensor

    def __init__(
        self, model: nn.Module, lattice: Lattice, spin_inversion: bool = False, *, symmetries: Tensor | None = None
    ) -> None:
        super().__init__()
        device, n_sites = wavefunction.placement(model)[1], checked_lattice(lattice).n_sites
        self.model, self.spin_inversion = model, spin_inversion
        images = checked_group(lattice.symmetries() if symmetries is None else symmetries, n_sites)
        self.register_buffer("_images", images.to(device), persistent=False)

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        if spins.shape[1:] != self._images.shape[1:]:
            raise ValueError(
                f"The lattice has {self._images.shape[1]} sites, but the samples have shape {spins.shape}."
            )
        images = spins[:, self._images]
        if self.spin_inversion:
            images = torch.cat([images, -images], dim=1)
        values: Tensor = self.model(images.flatten(0, 1)).reshape(images.shape[:2])
        return values.logsumexp(1) - math.log(values.shape[1])

    def site_permutations(self) -> Tensor:
        return self._images


def checked_group(symmetries: object, n_sites: int) -> Tensor:
    """Return `symmetries` as sorted rows, if they are permutations of the sites that form a group."""
    images: Tensor = torch.as_tensor(symmetries, device="cpu")
    identity = torch.arange(n_sites, device="cpu")
    if images.ndim != 2 or images.shape[1] != n_sites or len(images) == 0 or (images.sort(1).values != identity).any():
        raise ValueError(f"symmetries must have a permutation of the {n_sites} sites in each row.")
    images = images.long().unique(dim=0)
    # Rows are compared through a linear fingerprint, which gives those of all products from one multiplication.
    marks = torch.randint(2**24, (n_sites,), generator=torch.Generator("cpu").manual_seed(0), device="cpu").double()
    products = images.double() @ marks[images.argsort(1)].T
    if not torch.isin(products, images.double() @ marks).all():
        raise ValueError("symmetries must form a group: with any two permutations it must hold their product.")
    return images

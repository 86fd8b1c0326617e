"""Predict what each GPU computes, holds and receives in a step on N₂ with the paper's FermiNet. Nothing is timed.

The operations are those of the matrix products, counted on a few walkers here. The rates are assumptions.
"""

import harness
import torch
from torch.utils.flop_counter import FlopCounterMode

from torch_prime_sr import Molecule, log_derivatives
from torch_prime_sr._jacobian.blocks import LinearBlock, n_columns
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet

N_PROPOSALS, FLOAT = 10, 4
# In matrix products, a Cholesky factor and a full symmetric eigendecomposition of order n take about these times n³.
CHOLESKY, EIGENVECTORS = 1 / 3, 9


def sizes():
    """Return a walker's operations, and the numbers in its row: gathered, traded, kept, and in the largest gather."""
    hamiltonian = ElectronicHamiltonian(Molecule.named("N2"))
    model, x = FermiNet(hamiltonian.molecule), torch.randn(1, 14, 3)
    with FlopCounterMode(display=False) as counter:
        model(x)
    # Forward passes: the sampler's, the Laplacian's with its 3 N + 2 channels, and three for the Jacobian and the step.
    own = counter.get_total_flops() * (N_PROPOSALS + 1 + x.numel() + 2 + 3)
    gathered, traded, kept, for_a_pair = [], 0, 0, 0
    for block in log_derivatives(model, x)._matrix.blocks:
        columns = sum(n_columns(block.parameters))
        factors = block.inputs.numel() + block.gradients.numel() if isinstance(block, LinearBlock) else columns
        kept += factors
        if isinstance(block, LinearBlock) and block.multiplies_factors:
            gathered.append(factors)
            for_a_pair += block.inputs.shape[1] * factors
        else:
            traded, for_a_pair = traded + columns, for_a_pair + columns
    return own, for_a_pair, gathered, traded, kept, sum(each.numel() for each in model.parameters())


def main(options):
    own, for_a_pair, gathered, traded, kept, n_parameters = sizes()
    print(
        f"W = {own:.2g}, G = {for_a_pair:,}, F = {sum(gathered):,}, D = {traded:,}, K = {kept:,}, P = {n_parameters:,}"
    )
    print("| GPUs | Walkers | Shared TFLOP | Repeated TFLOP | Received GB | Held GB | Speed-up | With a numeric rate |")
    for n_ranks, n in ((8, 4000), (8, 16_000), (64, 4000), (64, 16_000), (64, 40_000)):
        work = n * own + n**2 * for_a_pair
        received = (1 - 1 / n_ranks) * (FLOAT * n * (sum(gathered) + traded / n_ranks) + 16 * n**2 + 24 * n_parameters)
        held = FLOAT * n * (kept / n_ranks + 2 * max(gathered)) + 40 * n**2 + 128 * n_parameters
        speed_ups = [
            (work + repeated) / (work / n_ranks + repeated + received * options.tflops * 1e3 / options.link)
            for repeated in (CHOLESKY * n**3, (CHOLESKY + EIGENVECTORS) * n**3)
        ]
        cells = work / n_ranks / 1e12, CHOLESKY * n**3 / 1e12, received / 1e9, held / 1e9, *speed_ups
        print("|", n_ranks, f"| {n:,} |", *(f"{float(format(each, '.2g')):g} |" for each in cells))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--tflops", type=float, default=15, help="of one GPU, in either precision")
    parser.add_argument("--link", type=float, default=25, help="GB that one GPU receives in a second")
    main(parser.parse_args())

"""A whole PRIME-SR step with the paper's FermiNet, 1,000 walkers, 10 proposals and float32.

Times are also given in units of one float32 product of two 4000×4000 matrices, timed in the same run. The textbook
contender has the same network and optimizer, with a dense vmap Jacobian and the general Laplacian.
"""

import harness
import torch
from torch.func import functional_call, grad, vmap

from torch_prime_sr import Molecule, PrimeSR, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import FermiNet
from torch_prime_sr.samplers import ElectronSampler


class Textbook(FermiNet):
    """Overriding `forward` turns every fast path off."""

    def forward(self, electrons):
        return super().forward(electrons)


def dense_jacobian(model, electrons):
    values = {name: parameter.detach() for name, parameter in model.named_parameters()}
    one = grad(lambda at, sample: functional_call(model, at, (sample[None],))[0])
    return vmap(one, in_dims=(None, 0), chunk_size=100)(values, electrons)


def work(device, name, textbook=False, repeats=1):
    torch.manual_seed(0)
    hamiltonian = ElectronicHamiltonian(Molecule.named(name))
    model = (Textbook if textbook else FermiNet)(hamiltonian.molecule).to(device)
    sampler = ElectronSampler(hamiltonian, 1000, burn_in=0, seed=0)
    derivatives = dense_jacobian if textbook else log_derivatives
    parts = model, sampler, PrimeSR(model.named_parameters(), clip_scale="mad"), hamiltonian.local_energy, derivatives
    matrix, product = torch.randn(2, 4000, 4000, device=device)
    # Steps and products alternate, so that both meet the same load on the machine.
    rows = [
        harness.timed_step(*parts, device)
        | {"product": harness.seconds(lambda: torch.mm(matrix, matrix, out=product), device)[0]}
        for _ in range(1 + repeats)
    ]
    harness.report(**harness.medians(rows[1:]))


def compare(device, names):
    for name in names:
        ours = harness.in_process(__file__, device, name=name, repeats=1 if name == "N2" else 7)
        product = ours.pop("product")
        print(f"{name}: {ours['step'] / product:.2f} matrix products of {product:.2f} s, {ours.pop('memory'):.2f} GB")
        plain = {} if name == "N2" else harness.in_process(__file__, device, name=name, textbook=True)
        for phase, seconds in ours.items():
            versus = f"; textbook {plain[phase]:.2f} s, {plain[phase] / seconds:.1f} times as long" if plain else ""
            print(f"  {phase}: {seconds:.2f} s{versus}", flush=True)
        if plain:
            print(f"  textbook memory: {plain['memory']:.2f} GB")


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=["LiH", "C", "N2"])
    options = parser.parse_args()
    compare(options.device, options.names) if options.worker is None else work(options.device, **options.worker)

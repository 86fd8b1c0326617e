"""A whole SPRING step on the 10×10 Heisenberg model beside NetKet's, with users' own networks and the symmetric RBM.

Both sides use 1,000 walkers, 10 proposals and float64, except for the CNN. That runs in float32, because JAX's float64
convolutions on the CPU are so slow that the ratio would say little. Compile time is left out. Needs the extra
`benchmarks`.
"""

import harness
import netket_peer

WIDTH, CHANNELS = 128, 8
SETTINGS = {
    "perceptron": [(1000, None, True), (4000, 250, True), (1000, None, False)],
    "cnn": [(250, None, False), (1000, None, False), (1000, 250, True)],
    "symmetric-rbm": [(1000, None, False), (4000, None, False), (1000, None, None)],
}


def torch_model(name):
    from torch import nn

    from torch_prime_sr import Lattice
    from torch_prime_sr.models import SymmetricRBM

    class CNN(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = nn.Conv2d(1, CHANNELS, 3, padding=1, padding_mode="circular")
            self.second = nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1, padding_mode="circular")

        def forward(self, spins):
            return self.second(self.first(spins.view(-1, 1, 10, 10)).relu()).relu().mean((1, 2, 3))

    if name == "perceptron":
        layers = nn.Linear(100, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1)
        return nn.Sequential(*layers, nn.Flatten(0)).double()
    return CNN() if name == "cnn" else SymmetricRBM(Lattice.square(10), alpha=5)


def flax_model(name, graph):
    import netket
    from flax import linen

    class Perceptron(linen.Module):
        @linen.compact
        def __call__(self, features):
            for _ in range(2):
                features = linen.tanh(linen.Dense(WIDTH, param_dtype=float)(features))
            return linen.Dense(1, param_dtype=float)(features)[..., 0]

    class CNN(linen.Module):
        @linen.compact
        def __call__(self, spins):
            features = spins.reshape(-1, 10, 10, 1).astype("float32")
            for _ in range(2):
                features = linen.relu(linen.Conv(CHANNELS, (3, 3), padding="CIRCULAR")(features))
            return features.mean((1, 2, 3)).reshape(spins.shape[:-1])

    if name == "symmetric-rbm":
        return netket.models.RBMSymm(symmetries=graph.translation_group(), alpha=5, param_dtype=float)
    return Perceptron() if name == "perceptron" else CNN()


def work(device, contender, name, setting=None):
    if contender == "netket":
        seconds = netket_peer.step_seconds("heisenberg", lambda graph: flax_model(name, graph), setting, device)
        return harness.report(step=seconds)
    import torch

    from torch_prime_sr import SPRING, Lattice, log_derivatives
    from torch_prime_sr.hamiltonians import Heisenberg
    from torch_prime_sr.samplers import SpinSampler

    torch.manual_seed(0)
    model, hamiltonian = torch_model(name).to(device), Heisenberg(Lattice.square(10))
    sampler = SpinSampler(hamiltonian, 1000, n_proposals=10, burn_in=0, seed=0)
    parts = model, sampler, SPRING(model.parameters()), hamiltonian.local_energy, log_derivatives, device
    return harness.report(
        **harness.medians([harness.timed_step(*parts) for _ in range(4 if name == "cnn" else 12)][1:])
    )


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=list(SETTINGS))
    options = parser.parse_args()
    if options.worker:
        work(options.device, **options.worker)
    for name in () if options.worker else options.names:
        print(name)
        peer = netket_peer.fastest(__file__, options.device, SETTINGS[name], name=name)
        netket_peer.print_ratio(
            "SPRING", harness.in_process(__file__, options.device, contender="ours", name=name), peer
        )

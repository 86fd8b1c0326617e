"""The Laplacian of a user's attention network with ten electrons: ours, reverse over reverse, and folx's.

folx runs under the Python that `--peer-python` names, on the same weights and electrons, and its result is checked.
"""

import tempfile
from pathlib import Path

import harness
import numpy as np

N_ELECTRONS, N_HEADS, N_LAYERS, N_WALKERS = 10, 4, 2, 256


def network(width):
    import torch
    from torch import nn

    class Attention(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.orbitals = nn.Linear(4, width), nn.Linear(width, N_ELECTRONS)
            self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(N_LAYERS))
            self.attend = nn.ModuleList(nn.Linear(width, 3 * width) for _ in range(N_LAYERS))
            self.dense = nn.ModuleList(nn.Linear(width, width) for _ in range(N_LAYERS))

        def forward(self, x):
            radii = x.norm(dim=-1, keepdim=True)
            hidden = self.embed(torch.cat([x, radii], -1))
            for norm, attend, dense in zip(self.norms, self.attend, self.dense, strict=True):
                q, k, v = attend(norm(hidden)).view(len(x), N_ELECTRONS, 3, N_HEADS, -1).unbind(2)
                weights = (torch.einsum("nihd,njhd->nhij", q, k) / q.shape[-1] ** 0.5).softmax(-1)
                hidden = hidden + torch.einsum("nhij,njhd->nihd", weights, v).flatten(2)
                hidden = hidden + dense(hidden).tanh()
            return torch.linalg.slogdet(self.orbitals(hidden) * (-radii).exp())[1]

    torch.manual_seed(0)
    return Attention()


def ours(device, width, file):
    import torch

    from torch_prime_sr import forward_laplacian
    from torch_prime_sr._laplacian.reverse import reverse_laplacian

    model, x = network(width).to(device), torch.randn(N_WALKERS, N_ELECTRONS, 3).to(device)
    ways = {"forward": forward_laplacian, "reverse": reverse_laplacian}
    rows = [
        {name: harness.seconds(lambda way=way: way(model, x), device)[0] for name, way in ways.items()}
        for _ in range(6)
    ]
    arrays = {"x": x, "laplacian": forward_laplacian(model, x)[1], **model.state_dict()}
    np.savez(file, **{name: each.numpy(force=True) for name, each in arrays.items()})
    harness.report(**harness.medians(rows[1:]))


def peer(file):
    import folx
    import jax
    import jax.numpy as jnp

    saved = {name: jnp.asarray(each) for name, each in np.load(file).items()}

    def linear(name, x):
        return x @ saved[f"{name}.weight"].T + saved[f"{name}.bias"]

    def log_psi(x):
        radii = jnp.linalg.norm(x, axis=-1, keepdims=True)
        hidden = linear("embed", jnp.concatenate([x, radii], -1))
        for layer in range(N_LAYERS):
            centred = hidden - hidden.mean(-1, keepdims=True)
            scaled = centred * jax.lax.rsqrt((centred**2).mean(-1, keepdims=True) + 1e-5)
            normed = scaled * saved[f"norms.{layer}.weight"] + saved[f"norms.{layer}.bias"]
            q, k, v = linear(f"attend.{layer}", normed).reshape(N_ELECTRONS, 3, N_HEADS, -1).swapaxes(0, 1)
            weights = jax.nn.softmax(jnp.einsum("ihd,jhd->hij", q, k) / q.shape[-1] ** 0.5)
            hidden = hidden + jnp.einsum("hij,jhd->ihd", weights, v).reshape(N_ELECTRONS, -1)
            hidden = hidden + jnp.tanh(linear(f"dense.{layer}", hidden))
        return jnp.linalg.slogdet(linear("orbitals", hidden) * jnp.exp(-radii))[1]

    times = []
    for sparsity, batch in ((0, N_WALKERS), (6, N_WALKERS), (6, 32)):
        one = folx.forward_laplacian(log_psi, sparsity)
        both = jax.jit(folx.batched_vmap(lambda x, one=one: ((r := one(x)).laplacian, r.jacobian.dense_array), batch))
        times.append(harness.median_seconds(lambda both=both: jax.block_until_ready(both(saved["x"])), 5))
    harness.report(folx=min(times), mismatch=float(jnp.median(abs(both(saved["x"])[0] / saved["laplacian"] - 1))))


def compare(device, peer_python):
    for width in (64, 256):
        with tempfile.TemporaryDirectory() as folder:
            file = str(Path(folder, "network.npz"))
            times = harness.in_process(__file__, device, width=width, file=file)
            forward = times["forward"]
            line = f"Width {width}: {forward:.3f} s; autograd takes {times['reverse'] / forward:.1f} times as long"
            if peer_python:
                found = harness.in_process(__file__, device, peer_python, file=file)
                line += f", and folx {found['folx'] / forward:.1f} times (median mismatch {found['mismatch']:.0e})"
        print(line, flush=True)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--peer-python", help="a Python that has folx")
    options = parser.parse_args()
    if options.worker is None:
        compare(options.device, options.peer_python)
    else:
        ours(options.device, **options.worker) if "width" in options.worker else peer(**options.worker)

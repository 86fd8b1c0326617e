"""DeepQMC 1.3, with KFAC and folx's Laplacian. It needs Python 3.12, so it runs under `--peer-python`."""

import os
import sys
import time
from functools import partial

import harness

LITHIUM_HYDRIDE = "hamil.mol.coords=[[0.0,0.0,0.0],[3.015,0.0,0.0]] hamil.mol.unit=bohr"
NITROGEN = "hamil/mol=N2 hamil.mol.coords=[[0.0,0.0,0.0],[2.068,0.0,0.0]] hamil.mol.unit=bohr"
NETWORK = "ansatz.omni_factory"
# Its Psiformer has two dense layers in each block, where ours and the published one have one.
ONE_DENSE_LAYER = f"{NETWORK}.gnn_factory.layer_factory.update_features.0.mlp_factory.hidden_layers=[log,1]"


def overrides(model, width, n_layers, n_determinants, walkers, pair_width=16, molecule=LITHIUM_HYDRIDE):
    own = ONE_DENSE_LAYER if model == "psiformer" else f"{NETWORK}.gnn_factory.two_particle_stream_dim={pair_width}"
    return f"""
        task=train_{model} ansatz={model} hamil=qc_forward_laplacian task.workdir=null {molecule}
        task/sampler_factory/elec_sampler=decorr_metropolis_ferminet task.electron_batch_size={walkers}
        ansatz.n_determinants={n_determinants} {NETWORK}.embedding_dim={width}
        {NETWORK}.gnn_factory.n_interactions={n_layers} {own}
    """.split()


def train(settings, device, follow, cusp=False):
    """Start DeepQMC's own training, and hand its loop and that loop's arguments to `follow`."""
    os.environ["JAX_PLATFORMS"] = device
    import deepqmc.app
    import deepqmc.train  # noqa: F401
    from hydra import compose, initialize_config_module
    from hydra.utils import call
    from omegaconf import OmegaConf

    module = sys.modules["deepqmc.train"]
    loop = module.fit_wf

    def followed(*arguments, **options):
        follow(loop, list(arguments), options)
        sys.exit(0)

    module.fit_wf = followed
    with initialize_config_module("deepqmc.conf", version_base=None):
        config = compose("config", settings)
        if cusp:
            config.ansatz.cusp_electrons = compose("config", ["ansatz=psiformer"]).ansatz.cusp_electrons
    call(OmegaConf.to_object(config)["task"], _convert_="all")


def serve_steps(device, **network):
    def follow(loop, arguments, options):
        import jax

        steps = loop(*arguments, **options)

        def step():
            seconds, state = harness.seconds(lambda: jax.block_until_ready(next(steps)[1]))
            return {"step": seconds, "parameters": sum(each.size for each in jax.tree.leaves(state.params))}

        harness.serve(step)

    train([*overrides(**network), "task.pretrain_steps=0", "+task.max_eq_steps=1"], device, follow)


def report_curve(device, name, setting, marks, start):
    """Train with the network, cusp factor and walkers that we give LiH, and evaluate the parameters at each mark."""

    def follow(loop, arguments, options):
        import jax
        import numpy as np

        _, hamiltonian, ansatz, _, _, sampler, *_ = arguments

        def first(tree):
            """Drop a leading axis of length one: of devices, molecules or electronic states."""
            return jax.tree.map(lambda each: each[0], tree)

        @jax.jit
        def batch(key, walkers, parameters):
            walkers, electrons, _ = sampler.sample(key, walkers, parameters, np.zeros(1, int))
            energy = partial(hamiltonian.local_energy(ansatz.apply), None, first(parameters))
            return walkers, jax.vmap(energy)(first(first(electrons)))[0]

        # Copied, since each step reuses the last one's memory.
        states = (jax.tree.map(np.array, each[1][:2]) for each in loop(*arguments, **options))
        points = []
        for seconds, count, state in harness.snapshots(states, marks, start):
            (walkers, parameters), energies = first(state), []
            for key in jax.random.split(jax.random.PRNGKey(1), 300 if start else 100):
                walkers, values = batch(key, walkers, parameters)
                energies.append(values)
            chains = np.mean(np.array(energies, float), 0)
            points.append([seconds, count, chains.mean(), chains.std() / len(chains) ** 0.5])
        harness.report(points=points)

    schedule = "task.opt.kfac.learning_rate_schedule"
    rates = [f"{schedule}.init_value={setting[0]}", f"{schedule}.decay_rate={setting[1]}"]
    train([*overrides("ferminet", 32, 3, 4, 500, 8), *rates], device, follow, cusp=True)


def report_nitrogen(device, seconds, start):
    """Train N2 for so long after `start`, on a network sized for a CPU, and report each step's time and energy."""

    def follow(loop, arguments, options):
        import numpy as np

        steps = []
        for _, _, _, statistics, _ in loop(*arguments, **options):
            energy = float(np.mean(statistics["local_energy/mean"]))
            steps.append([time.time() - start, energy])
            print(*steps[-1], file=sys.stderr, flush=True)
            if steps[-1][0] > seconds:
                break
        harness.report(steps=steps)

    train(overrides("ferminet", 64, 3, 4, 256, 8, NITROGEN), device, follow, cusp=True)

"""NetKet's SPRING, set up as in our own benchmarks."""

import os

import harness


def step_seconds(system, make_model, setting, device):
    """Return the time of a step on the 10×10 lattice. `make_model` takes NetKet's graph."""
    netket = imported(device)
    graph = netket.graph.Square(10)
    hilbert = netket.hilbert.Spin(0.5, 100, total_sz=None if system == "ising" else 0)
    chains = {"n_chains": 1000, "sweep_size": 10}
    if system == "ising":
        hamiltonian = netket.operator.IsingJax(hilbert, graph, h=3.0, J=-1.0)
        sampler = netket.sampler.MetropolisLocal(hilbert, **chains)
    else:
        hamiltonian = netket.operator.Heisenberg(hilbert, graph).to_jax_operator()
        sampler = netket.sampler.MetropolisExchange(hilbert, graph=graph, **chains)
    return driver_seconds(hamiltonian, sampler, make_model(graph), setting)


def imported(device):
    os.environ["JAX_PLATFORMS"] = device
    import netket

    return netket


def driver_seconds(hamiltonian, sampler, model, setting, repeats=3, mode=None):
    """Return the median time of a whole step, after compilation.

    A setting is `chunk_size`, `chunk_size_bwd` and `on_the_fly`, which is None for a solve in parameter space.
    """
    import jax
    import netket
    import optax

    chunk_size, chunk_size_bwd, on_the_fly = setting
    state = netket.vqs.MCState(sampler, model, n_samples=1000, n_discard_per_chain=0, chunk_size=chunk_size, seed=0)
    driver = netket.driver.VMC_SR(
        hamiltonian,
        optax.sgd(0.001),
        variational_state=state,
        diag_shift=1e-3,
        momentum=0.9,
        use_ntk=on_the_fly is not None,
        on_the_fly=bool(on_the_fly),
        chunk_size_bwd=chunk_size_bwd,
        mode=mode,
    )

    def step():
        driver.run(1, show_progress=False)
        jax.block_until_ready(state.parameters)

    return harness.median_seconds(step, repeats, warm_up=1)


def fastest(script, device, settings, **job):
    """Try each setting in a worker of `script`, print them all, and return the fastest one's figures."""
    results = []
    for setting in settings:
        results.append(harness.in_process(script, device, contender="netket", setting=setting, **job))
        print(f"  NetKet {setting}: {results[-1]['step']:.3f} s, {results[-1]['memory']:.2f} GB", flush=True)
    return min(results, key=lambda result: result["step"])


def print_ratio(label, ours, peer):
    phases = ", ".join(f"{name} {value:.3f}" for name, value in ours.items() if name not in ("step", "memory"))
    phases, ratio = phases and f" ({phases})", peer["step"] / ours["step"]
    print(f"  {label}: {ours['step']:.3f} s{phases}, {ours['memory']:.2f} GB, {ratio:.1f} times as fast", flush=True)


def report_curve(device, name, setting, marks, start):
    """Train on a problem of `time_to_accuracy.py`, and evaluate the parameters that it had at each mark."""
    netket, (rate, shift, momentum) = imported(device), setting
    import jax
    import optax

    graph = netket.graph.Square(6 if name == "ising" else 10)
    hilbert = netket.hilbert.Spin(0.5, graph.n_nodes, total_sz=0 if name == "heisenberg" else None)
    if name == "heisenberg":
        hamiltonian = netket.operator.Heisenberg(hilbert, graph).to_jax_operator()
        sampler = netket.sampler.MetropolisExchange(hilbert, graph=graph, n_chains=1000)
        # From its default width of 0.1, the three settings that were tried ended in NaN.
        starts = dict.fromkeys(
            ("kernel_init", "hidden_bias_init", "visible_bias_init"), jax.nn.initializers.normal(0.01)
        )
        model = netket.models.RBMSymm(symmetries=graph.translation_group(), alpha=8, **starts)
    else:
        hamiltonian = netket.operator.IsingJax(hilbert, graph, h=3.0, J=-1.0)
        sampler, model = netket.sampler.MetropolisLocal(hilbert, n_chains=1000), netket.models.RBM(alpha=5)
    seeds = {"seed": 0, "sampler_seed": 0}
    state = netket.vqs.MCState(sampler, model, n_samples=1000, n_discard_per_chain=0, chunk_size=1000, **seeds)
    space = {"use_ntk": name != "heisenberg", "on_the_fly": name == "large-ising"}
    driver = netket.driver.VMC_SR(
        hamiltonian, optax.sgd(rate), variational_state=state, diag_shift=shift, momentum=momentum or None, **space
    )

    def steps():
        while True:
            driver.run(1, show_progress=False)
            yield jax.block_until_ready(state.parameters), state.sampler_state

    points = []
    for seconds, count, kept in harness.snapshots(steps(), marks, start):
        state.parameters, state.sampler_state = kept
        state.sample(chain_length=12 if name == "ising" else 4, n_discard_per_chain=1)
        energy = state.expect(hamiltonian)
        points.append([seconds, count, float(energy.mean.real), float(energy.error_of_mean)])
    harness.report(points=points)

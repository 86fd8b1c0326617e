"""Green's function Monte Carlo: the walk, its population, and the estimates that come of them."""

"""Following small changes of lattice configurations: the one seam between models and what samples or measures them."""

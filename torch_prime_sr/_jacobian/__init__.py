"""Per-sample derivatives of log ψ, kept factored wherever a layer allows it."""

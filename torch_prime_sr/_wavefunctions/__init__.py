"""What is asked of a model and of a sampler, and the samples that pass between them."""

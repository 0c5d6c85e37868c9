"""From a model's expressions to the source of its kernels."""

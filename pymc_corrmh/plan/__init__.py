"""An updater moves one correlation variable, by joining `model` to a sampler in `moves`."""

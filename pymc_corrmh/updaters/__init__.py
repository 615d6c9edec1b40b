"""An updater moves one correlation variable: it joins what `model` reads to a sampler in `moves`."""

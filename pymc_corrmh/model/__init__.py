"""Read a PyMC model: its correlation variables, and the terms that depend on them."""

"""Multilevel models: one Hamiltonian move on the parameters and the whitened group effects.

docs/method.md derives it. `arrays` describes a model, and `density` gives its log density, from one
of the `families` or from the model's own graph. `sampler` runs the chain, and `tuning` adapts it.
"""

"""Multilevel models: one Hamiltonian move on the parameters and the whitened group effects.

docs/method.md derives it. `design` holds the arrays, `density` the log density and its gradient,
and `sampler` the move and its tuning.
"""

"""Markov moves on arrays, one a file. Nothing here imports PyMC.

`general` combines the moves that suit any likelihood, and `informed` those for multivariate normal
and Student-t data. Both work on stacks of factors of shape (count, n, n), in place. `effects` moves
multilevel models, and `coefficients` regressions and missing cells.
"""

"""Markov moves on arrays, one a file. Nothing here imports PyMC.

`general` combines the moves that suit any likelihood, and `normal` those for multivariate normal
and Student-t data. Both work on stacks of factors of shape (count, n, n), in place. `multilevel`
moves group effects, and `regression` coefficients and missing cells.
"""

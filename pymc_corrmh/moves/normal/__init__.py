"""Moves for multivariate normal and Student-t data. docs/method.md derives them.

The kernels see the data through `root`, a lower factor of the scatter matrix of `rows` residuals,
so their cost does not grow with the number of observations. `sampler` combines them.
"""

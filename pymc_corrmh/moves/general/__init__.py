"""Row moves for any likelihood.

A move is a kernel `propose(rng, factors, etas, ...) -> (rows, log_ratios)`. It proposes every row
at once; `log_ratios[b, k]` holds the prior ratio, on the surface of the hemisphere, and the
Hastings term. `sampler` adds the likelihood and decides row by row.
"""

"""Row moves for any likelihood.

A move is a module with `sweep(rng, state, factors, etas, target) -> accepted`. It makes one
proposal for each row, works out the prior ratio and the Hastings term itself, and leaves the
likelihood and the decision to `target.offer`. `sampler` chooses among the moves and tunes them.
"""

"""Moves for binary and ordinal tables, on the latent normal value of each cell."""

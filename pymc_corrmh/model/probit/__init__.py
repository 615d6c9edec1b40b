"""A probit table that is all that reads a correlation matrix."""

"""The block for a probit table."""

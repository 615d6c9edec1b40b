"""The block for copulas, and for probit tables that the probit move cannot take whole."""

"""Known and bounded entries of a correlation matrix, on arrays."""

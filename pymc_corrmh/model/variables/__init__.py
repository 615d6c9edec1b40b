"""Free variables as the kernels see them: values, bounds and priors."""

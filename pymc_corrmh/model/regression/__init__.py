"""Read multivariate regressions, VARs and missing cells."""

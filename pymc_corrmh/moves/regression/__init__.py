"""Regression coefficients and missing cells, given the covariance of the errors."""

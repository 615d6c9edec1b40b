"""The version of the package. Traces record it."""

__version__ = "0.3.0"

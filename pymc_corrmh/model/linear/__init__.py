"""Graphs that are an offset plus a sparse matrix times variables."""

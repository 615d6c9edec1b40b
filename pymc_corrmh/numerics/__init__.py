"""Plain numerics on arrays, shared by the moves and the generators."""

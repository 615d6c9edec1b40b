"""Read models with group effects."""

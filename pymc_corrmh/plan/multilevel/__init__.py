"""The block for models with group effects."""

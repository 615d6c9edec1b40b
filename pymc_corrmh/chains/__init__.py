"""Running a chain, and watching over it."""

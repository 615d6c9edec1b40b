"""Checks of what the user passes. Each error names the argument and the cure."""

"""Covariances of the form D R D, and the normal and Student-t terms that have one."""

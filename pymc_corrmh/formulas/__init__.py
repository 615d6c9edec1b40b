"""Models written with Bambi, which is imported only where a caller has one."""

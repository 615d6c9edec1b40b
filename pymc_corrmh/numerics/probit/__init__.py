"""Normal vectors that are seen only through the intervals in which their entries fall."""

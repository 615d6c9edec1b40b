"""Read multivariate normal and Student-t data, with their scales and means."""

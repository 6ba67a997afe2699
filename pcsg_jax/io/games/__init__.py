"""Game files for `pcsg solve`."""

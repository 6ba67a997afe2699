"""Complete games: every coalition has a value."""

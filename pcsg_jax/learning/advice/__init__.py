"""From those values to teams, and to the episodes to try next."""

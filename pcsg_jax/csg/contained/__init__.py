"""The `contained` rule: a team earns the value of every coalition inside it."""

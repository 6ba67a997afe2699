"""What every layer may use: errors, text, the host and its processes, and users' code."""

"""Many games on one library."""

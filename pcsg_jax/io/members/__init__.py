"""The ways in which a table says who was there."""

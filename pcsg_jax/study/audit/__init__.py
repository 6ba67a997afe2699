"""Fit stored replicates again in the plainest way, and compare them with their records."""

"""Draw, fit and score replicates, on this computer or on a cluster."""

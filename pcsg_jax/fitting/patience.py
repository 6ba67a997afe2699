"""When a tuning path has passed its best, on the device and on the host alike."""

PATIENCE = 12  # values that do worse than the best so far
LEVEL = 1e-5  # an error within this share of the least is that of the same fit, and no worse

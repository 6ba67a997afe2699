"""Independent Gaussian designs whose false columns are never drawn whole."""

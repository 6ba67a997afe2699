"""The chance of missing the support, where that is too rare for plain Monte Carlo."""

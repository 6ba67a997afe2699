"""From a log to the values of its coalitions."""

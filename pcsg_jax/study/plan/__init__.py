"""Trace the values of one key at which each method reaches a target."""

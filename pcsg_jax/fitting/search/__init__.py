"""Fit among all coalitions of some agents: `beam` finds contenders, and `rounds` fits on them."""

"""95% intervals for shares and for paired differences of shares."""

import math

Z = 1.959963984540054


def wilson(successes: float, trials: float) -> tuple[float, float]:
    """Wilson's score interval, which behaves at 0 and 1.

    >>> [round(end, 3) for end in wilson(10, 10)]
    [0.722, 1.0]
    """
    if not trials:
        return math.nan, math.nan
    centre = (successes + Z**2 / 2) / (trials + Z**2)
    reach = Z * math.sqrt(successes * (1 - successes / trials) + Z**2 / 4) / (trials + Z**2)
    return (centre - reach if successes else 0.0), (centre + reach if successes < trials else 1.0)


def paired(only_first: float, only_second: float, trials: float) -> tuple[float, float]:
    """Bonett and Price's interval for the difference of two shares measured on the same data."""
    if not trials:
        return math.nan, math.nan
    first, second = (only_first + 1) / (trials + 2), (only_second + 1) / (trials + 2)
    reach = Z * math.sqrt((first + second - (first - second) ** 2) / (trials + 2))
    return max(first - second - reach, -1.0), min(first - second + reach, 1.0)

"""Text and rounded numbers, for LaTeX with no package."""

import math
import re
import unicodedata
from decimal import ROUND_CEILING, Decimal, localcontext

from pcsg_jax.common.markup import printable
from pcsg_jax.report.tables import Z

MISSING = "--"

# In the order of Unicode, from each first letter on. A letter that looks Latin is set as that.
_GREEK = {
    "α": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega",
    "Α": "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega",
}
_MATHS = {
    **{
        chr(ord(first) + place): name if len(name) == 1 else f"\\{name}"
        for first, names in _GREEK.items()
        for place, name in enumerate(names.split())
    },
    **{sub: f"_{digit}" for digit, sub in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{sup: f"^{digit}" for digit, sup in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{
        "ℓ": r"\ell",
        "±": r"\pm",
        "×": r"\times",
        "−": "-",
        "√": r"\surd",
        "‖": r"\|",
        "ᵀ": r"^\top",
    },
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "·": r"\cdot"},
    **{"<": "<", ">": ">", "|": "|", "⁻": "^-", "→": r"\to"},
}
_REPLACEMENTS = {
    **{character: rf"\ensuremath{{{maths}}}" for character, maths in _MATHS.items()},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # After \\ or a rule, these would be read as its arguments. The last makes ligatures.
    **{character: f"{{{character}}}" for character in "[*`"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{'"': r"\texttt{\char34}", "\n": " "},
}
_MOST_DECIMALS, _MOST_DIGITS = 5, 6


def latex_literal(text: str) -> str:
    r"""What LaTeX prints as this text.

    >>> print(latex_literal("my_fit & σ"))
    my\_fit \& \ensuremath{\sigma}
    """
    characters = unicodedata.normalize("NFC", printable(text))
    return re.sub("-(?=-)", "-{}", "".join(_REPLACEMENTS.get(each, each) for each in characters))


def rounded(value: float, low: float, high: float, errors: str | None, is_share: bool) -> str:
    r"""To the first digit of its standard error. `errors` is that of `to_latex`.

    >>> print(rounded(0.83217, 0.79, 0.87, "margin", True))
    0.83 $\pm$ 0.04
    >>> print(rounded(2.84e-9, 2.2e-9, 3.6e-9, "interval", True))
    (2.8 [2.2, 3.6])$\times10^{-9}$
    """
    if math.isnan(value):
        if math.isfinite(high) and not low > 0:
            # Rounded up, so that it is still a bound.
            with localcontext(prec=2, rounding=ROUND_CEILING):
                return f"$<$ {_plain(float(+Decimal(f'{high:.12g}')) if is_share else high)}"
        return f"$>$ {_plain(low)}" if math.isfinite(low) and not math.isfinite(high) else MISSING
    sides = [side for side in (high - value, value - low) if math.isfinite(side)]
    margin = max(sides, default=0)
    if not margin > 0:
        # Where every replicate agrees, the value is exact. A count has no error either.
        return _plain(value, _MOST_DIGITS if sides else 3)
    # No error below the rounding of float32 is real.
    place = math.floor(math.log10(max(margin / Z, abs(value) * 1e-7)) + 1e-9)
    while is_share and 0 < value < 1 and round(value, -place) in (0, 1):
        place -= 1  # only a share of 0 or 1 reads as that
    leading = math.floor(math.log10(max(abs(value), margin)))
    is_extreme = (place < -_MOST_DECIMALS + 1 and leading < -2) or leading >= _MOST_DIGITS
    power = leading if is_extreme else 0

    def text(number: float) -> str:
        if not math.isfinite(number):
            return _plain(number)
        scaled = round(number, -place) / 10.0**power + 0.0  # which makes -0 into 0
        return f"{scaled:.{max(power - place, 0)}f}".replace("-", "$-$")

    shown = text(value)
    if errors == "interval" or (errors and len(sides) < 2):
        shown += f" [{text(low)}, {text(high)}]"
    elif errors:
        shown += rf" $\pm$ {text(max(margin, 10.0**place))}"
    if not power:
        return shown
    return (f"({shown})" if errors else shown) + rf"$\times10^{{{power}}}$"


def _plain(value: float, digits: int = _MOST_DIGITS) -> str:
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else r"$\infty$" if value > 0 else r"$-\infty$"
    if value == round(value) and abs(value) < 1e15:
        return f"{value + 0.0:.0f}".replace("-", "$-$")
    number, _, power = f"{value:.{digits}g}".partition("e")
    return number.replace("-", "$-$") + (rf"$\times10^{{{int(power)}}}$" if power else "")

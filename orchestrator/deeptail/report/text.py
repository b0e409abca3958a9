"""Numbers and names as the report and the plots show them."""

import math
from collections.abc import Sequence

from deeptail_storage.escapes import printable


def p_value(log10_p: float) -> str:
    """Three digits from the logarithm, such as 0.0312 or 3.2e-1204."""
    if not math.isfinite(log10_p):
        return ""
    if log10_p >= -3:
        return f"{10**log10_p:.3g}"
    mantissa, carry = f"{10 ** (log10_p % 1):.2e}".split("e")
    return f"{float(mantissa):g}e{math.floor(log10_p) + int(carry)}"


def chance(probability: float) -> str:
    """The chance of an outcome that is not certain."""
    if math.isnan(probability):
        return "unknown"
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


def shortened(text: object, most: int) -> str:
    """At most `most` characters, all of them visible."""
    shown = printable(str(text)[: most + 1])
    return shown if len(shown) <= most else shown[: most - 1] + "…"


def series(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)

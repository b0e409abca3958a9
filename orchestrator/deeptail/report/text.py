"""Numbers and names as the report and the plots show them."""

import math
from collections.abc import Sequence

from deeptail_storage.escapes import printable


def p_value(log10_p: float) -> str:
    """Format a p-value to three digits from its logarithm, as in 0.0312 or 3.2e-1204."""
    if not math.isfinite(log10_p):
        return ""
    if log10_p >= -3:
        return f"{10**log10_p:.3g}"
    mantissa, carry = f"{10 ** (log10_p % 1):.2e}".split("e")
    return f"{float(mantissa):g}e{math.floor(log10_p) + int(carry)}"


def chance(probability: float) -> str:
    """Format the probability of an uncertain outcome as a percentage, which is never 0% or 100%."""
    if math.isnan(probability):
        return "unknown"
    return "<1%" if probability < 0.01 else ">99%" if probability > 0.99 else f"{probability:.0%}"


def shorten(text: object, most: int) -> str:
    """Cut a text to at most `most` characters, and escape those that are invisible."""
    shown = printable(str(text)[: most + 1])
    return shown if len(shown) <= most else shown[: most - 1] + "…"


def join_words(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)

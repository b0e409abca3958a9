"""Lines for the log, and helpers that word counts and examples in messages."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Self

# Receives one line for the user, such as what was read and matched, or a `Caution`.
Say = Callable[[str], None]

_DATE = re.compile(r"[0-9]{1,2}[-.] ?(Mar|Mrz|Sep|Oct|Okt|Dec|Dez)|(Mar|Sep|Oct|Dec)-[0-9]{2}")


class Line(str):
    """A line of the log with a `private` detail, such as a person's ID or value, which only the terminal shows.

    The line reads as the user sees it. `shared` is the same without the detail, for the results and the report.
    """

    label = ""
    text: str
    private: str

    def __new__(cls, text: str, private: str = "") -> Self:
        line = super().__new__(cls, cls.label + text + (f" ({private})" if private else ""))
        line.text, line.private = text, private
        return line

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.text, self.private

    @property
    def shared(self) -> str:
        """The line without its private detail."""
        return self.label + self.text


class Caution(Line):
    """A line of the log that is a warning."""

    label = "warning: "


def quoted(value: object) -> str:
    """A value from a file, short enough and safe for a one-line message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def examples(values: Iterable[object], count: int = 3) -> str:
    """The first `count` values, quoted and separated by commas."""
    first = list(islice(values, count + 1))
    return ", ".join(map(quoted, first[:count])) + (", ..." if len(first) > count else "") or "none"


def count_of(count: int, one: str, many: str | None = None) -> str:
    """A count with its noun in the singular or the plural, such as ``1 gene`` or ``1,200 genes``."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def short_count(count: float) -> str:
    """A large count in a few characters, such as 31.2 million."""
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if count >= size:
            return f"{count / size:.1f} {word}"
    return f"{count:,.0f}"


def reasons(counts: Mapping[str, int]) -> str:
    """A total with its breakdown by reason, such as ``12 (10 without a p-value, 2 duplicates)``."""
    parts = [f"{count:,} {reason}" for reason, count in counts.items() if count]
    return f"{sum(counts.values()):,} ({', '.join(parts)})" if parts else "0"


def warn_of_dates(genes: Iterable[str], say: Say) -> None:
    """Warn of gene names that a spreadsheet has turned into dates, as SEPT2 into 2-Sep.

    They cannot be restored, since MARC1 and MARCH1 both become 1-Mar.
    """
    if dates := [name for name in genes if _DATE.fullmatch(name)]:
        say(Caution(f"{examples(dates)} look like genes that a spreadsheet turned into dates; restore their names"))


def mismatch_remedy(ours: Sequence[str], theirs: Sequence[str], found: int) -> str:
    """Advice for a user whose two lists of names have only `found` names in common."""

    def overlap(change: Callable[[str], str]) -> int:
        return len(set(map(change, ours)) & set(map(change, theirs)))

    if overlap(str.upper) > 2 * found:
        return "they differ in letter case, so check the species and use the same spelling in both"
    if overlap(lambda name: name.partition(".")[0]) > 2 * found:
        return "they differ in the version after the dot, so remove it"
    if ours[len(ours) // 2].isdigit() != theirs[len(theirs) // 2].isdigit():
        return "one has numbers such as Entrez IDs and the other names, so convert one"
    return "use the same kind of name in both"

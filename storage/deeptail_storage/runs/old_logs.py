"""The logs of formats 1 and 2 quote people's IDs, labels and values, which must not reach new results or reports."""

import re
from collections.abc import Mapping
from typing import Any

_QUOTING_PEOPLE = re.compile(
    "in another letter case|mend any name that is misspelt|merge each with a stratum|left out .*, in which"
    "|differ only in letter case|which stay apart|not taken as samples|^Covariates: "
)
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
_VALUES = re.compile(
    r"(?<= of )\S+( or \S+)*(?=, which looks like a code)"
    r"|(?<= matched by )(?!column )\S*\d\S*$"  # the first line of a list, taken for its header
    r"|(?<= from )-?[\d.e+-]+ to -?[\d.e+-]+(?= and \d|, [\d,]+ left)"
)
_LEVELS = re.compile(r"=[^,]*")


def without_people(attributes: Mapping[str, Any]) -> dict[str, list[str]]:
    """The ``log`` and the ``warnings`` among some attributes, with "..." for whatever may be a person's."""
    return {name: [*map(_redact, attributes[name])] for name in ("log", "warnings") if name in attributes}


def _redact(line: str) -> str:
    if _QUOTING_PEOPLE.search(line):
        return _QUOTED.sub("...", line)
    return _LEVELS.sub("=...", line) if "dropped as redundant" in line else _VALUES.sub("...", line)

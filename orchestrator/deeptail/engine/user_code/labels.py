"""How to tell from a run's settings alone that it rests on a user's code, which no run folder holds."""

import re
from collections.abc import Mapping
from typing import Any

MAPPING = "mapping"  # the kind of study whose hypotheses were built in Python
FUNCTION = "function"  # the key under which a study's settings name a user's function
VERSION_HINT = "a run that is given version= from its start ignores edits to functions"


def is_own(spec: str) -> bool:
    """Whether the text of an estimator or allocator is that of a user's object."""
    return bool(re.search(r"[:,]code=[0-9a-f]{16}$", spec))


def own_parts(run: Mapping[str, Any]) -> list[str]:
    """Name the user's code that a run needs, from its ``scan``, ``scan_settings``, ``estimator`` and ``allocator``."""
    chosen = {role: run.get(role, "") for role in ("estimator", "allocator")}
    chosen[FUNCTION] = run.get("scan_settings", {}).get(FUNCTION, "")
    parts = [f"the {role} {spec.partition(':')[0]}" for role, spec in chosen.items() if is_own(spec)]
    return ["hypotheses"] * (run["scan"] == MAPPING) + parts

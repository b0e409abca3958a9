"""Checking the paths that users give for run folders and other outputs."""

import os
import re

from deeptail.storage.errors import InputError

# One slash is enough, since pathlib turns s3://bucket into s3:/bucket. fsspec chains schemes with "::".
_URL = re.compile(r"\s*([a-z][\w+.-]*::)*[a-z][\w+.-]+:(/|$)", re.IGNORECASE)


def require_local(path: str | os.PathLike[str]) -> None:
    """Refuse a URL, which would otherwise become a local folder named after its scheme."""
    if _URL.match(text := os.fsdecode(path)):
        raise InputError(
            f"{text}: is a URL, and deeptail keeps runs and outputs only on a file system; "
            "give a local path (an absolute one, if a folder has this name)"
        )

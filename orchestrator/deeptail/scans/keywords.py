"""Respelling the flags in a message as Python's keywords.

Readers and scans write every message for the command line, and runs store it so. The Python API passes its errors
and log lines through a `Respeller`, which turns ``--max-maf`` into ``max_maf``.
"""

import contextlib
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping

from deeptail_storage.errors import InputError

# Text whose flags are not ours to respell.
_VERBATIM = [
    r"`[^`]*`",  # a command to type
    r"""(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)""",  # a value from the user or from a file
    r"\b(?:plink[\d.]*|regenie|bcftools \w+|deeptail \w+)(?: --[\w-]+(?: [^\s-]\S*)?)+",  # a command without quotes
]
_END = r"(?![\w/\\-]|\.\w)"  # or else the word is the start of a path
_FLAG = rf"(?<![^\s(])--(?P<name>[a-z]+(?:-[a-z]+)*){_END}"
# The word after a flag is its value if it is a number, ROLE=NAME, or one of the option's choices.
_VALUE = rf"(?: (?:(?P<number>\d+(?:\.\d+)?)(?!,\d){_END}|(?P<pair>\w+=\w*|'\w+=[^']*')|(?P<word>[a-z][\w-]*)))?"


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


class Respeller:
    """Respells the flags of known options, and leaves all other text as it is.

    Args:
        choices: For each keyword, the words that it takes as its value, if it has a fixed set of them.
        given: The user's arguments. A path among them stays as it is, even if it holds what looks like a flag.
    """

    def __init__(self, choices: Mapping[str, Collection[str]], given: Iterable[object] = ()) -> None:
        self._choices = choices
        paths = [str(value) for value in given if isinstance(value, str | os.PathLike)]
        spared = [re.escape(path) for path in paths if re.search(r"[\s(]--", path)]
        self._pattern = re.compile("|".join([*spared, *_VERBATIM, _FLAG + _VALUE]))

    def respell(self, message: str) -> str:
        return self._pattern.sub(self._replace, message)

    def _replace(self, match: re.Match[str]) -> str:
        if (keyword := (match["name"] or "").replace("-", "_")) not in self._choices:
            return match[0]
        if match["number"]:
            return f"{keyword}={match['number']}"
        if match["pair"] or match["word"] in self._choices[keyword]:
            value = (match["pair"] or match["word"]).strip("'")
            return f'{keyword}="{value}"'
        # Within a sentence, backticks tell a keyword such as `only` from the plain word.
        is_heading = match.start() == 0 and match.string.startswith(":", match.end("name"))
        return (keyword if is_heading else f"`{keyword}`") + match.string[match.end("name") : match.end()]

    def filter(self, record: logging.LogRecord) -> bool:
        """Respell a record of the logger, and let it pass."""
        record.msg, record.args = self.respell(record.getMessage()), ()
        return True

    @contextlib.contextmanager
    def respelling(self) -> Iterator[None]:
        """Respell what the block logs, and the `InputError` that it may raise."""
        logger = logging.getLogger("deeptail")
        logger.addFilter(self)
        try:
            yield
        except InputError as error:
            error.args = (self.respell(str(error)),)
            raise
        finally:
            logger.removeFilter(self)

"""Which survival times end in an event, from the labels of a column and, where those only say yes or no, its name."""

import re
from collections.abc import Iterable

from deeptail_storage.errors import InputError
from deeptail_storage.messages import examples

_DIGITS = {"1": True, "1.0": True, "0": False, "0.0": False}
_ANSWERS = _DIGITS | dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(("false", "f", "no", "n"), False)
# As cBioPortal writes them: 1:Recurred/Progressed.
_NUMBERED = re.compile(r"([0-9]) ?[:=] ?(.+)")

_EVENT = (
    r"events?|dead|deaths?|died|deceased|relapsed?|recurred progressed|recurred|recurrence|progress(?:ed|ion)"
    r"|fail(?:ed|ure)|mortality"
)
_CENSORED = r"censored|is ?censor(?:ed)?|cnsr|alive|living|\b(?:is ?)?lived?\b|surviv(?:ed|es?|or|ing)"
_NOT = r"\b(?:is ?|has ?)?(?:un|non|not|no|never|without) ?"
_FREE = rf"(?:(?:{_EVENT}|disease|tumou?r|cancer|metastasis) ?)?free(?!z)|\bfree (?:of|from) \w+"
# The first of these that fits at a place in the text counts. True is an event.
_PHRASES = (
    (rf"{_NOT}(?:{_CENSORED}|\w+ (?:mortality|deaths?))", True),
    (rf"{_NOT}(?:{_EVENT}|disease)|{_FREE}|{_CENSORED}", False),
    (_EVENT, True),
)
_PHRASE = re.compile("|".join(f"({pattern})" for pattern, _ in _PHRASES))
# Disease-free survival is the name of an endpoint, and says nothing of what 1 stands for.
_ENDPOINT = re.compile(rf"(?:(?:{_FREE}) ?)?surv(?:ival|\b)|(?:{_FREE}) ?interval")
# Data sets code a column of these names in both ways.
_EITHER_WAY = re.compile(r"[cz]ens(?!e|us)|\blost\b|\bltfu\b")
# Words that leave the meaning of a name such as "alive" as it is. Any other may turn it round, as "loss of" does.
_NEUTRAL = re.compile(
    r"\b(?:os|[a-z]{1,3}fs|d?ss|tt[a-z]|is|was|has|still|right|patients?|subject|flag|ind|indicator|at|after|last|end|of"
    r"|study|follow|up|followup|fu|contact|visit|days?|months?|years?|yrs?|[dmyn]|yn|yes|no|obs|data|time|[0-9]+)\b"
)
_STATUS = re.compile(r"status|\bstat\b|\bstate\b")


def event_labels(name: str, labels: Iterable[str], source: str) -> list[str]:
    """Choose those of a column's distinct `labels` that mark an event. The others mark a censored time."""
    labels = sorted(labels)
    stated = {label: _label_is_event(_NUMBERED.sub(r"\2", label)) for label in labels}
    answers = {label: _ANSWERS.get(_NUMBERED.sub(r"\1", label).casefold()) for label in labels}
    unread = f"{source}: {name} holds {examples(labels, 5)}; write 1 for an event and 0 for a censored time"
    if open_labels := [label for label in labels if stated[label] is None]:
        if any(answers[label] is None for label in open_labels):
            raise InputError(f"{unread}, in a column named event")
        # 0:LIVING shows what the other digit means, whatever the column is called.
        known = [label for label in labels if None not in (stated[label], answers[label])]
        shown: set[bool | None] = {answers[label] == stated[label] for label in known}
        shown = shown or {_yes_is_event(name, are_digits=all(label[0].isdigit() for label in open_labels))}
        if shown not in ({True}, {False}):
            raise InputError(
                f"{source}: {name} holds {examples(labels, 5)}, and a column of this name may mark either the events "
                "or the censored times; rename it event if 1 or yes is an event, or censored if that is a censored time"
            )
        stated |= {label: answers[label] in shown for label in open_labels}
    if not (events := [label for label in labels if stated[label]]):
        raise InputError(
            f"{source}: {name} holds {examples(labels, 5)}, so every time is censored; give a column with at least "
            "one event"
        )
    return events


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+|[0-9]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold()))


def _meaning(phrase: re.Match[str]) -> bool:
    assert phrase.lastindex
    return _PHRASES[phrase.lastindex - 1][1]


def _label_is_event(label: str) -> bool | None:
    """Whether a label such as Dead or DiseaseFree is an event. None if it does not say."""
    phrase = _PHRASE.fullmatch(_words(label))
    return _meaning(phrase) if phrase else None


def _yes_is_event(name: str, *, are_digits: bool) -> bool | None:
    """Whether 1 or yes marks an event in a column of this name. None if the name leaves that in doubt."""
    if legend := _legend(name):
        return legend.pop() if len(legend) == 1 else None
    if re.search(r"0 ?[=:] ?(yes|true)|1 ?[=:] ?(no|false)\b|(yes|true) ?= ?0|\b(no|false) ?= ?1", name, re.IGNORECASE):
        return None
    words = _words(name)
    rest = _ENDPOINT.sub(" ", words)
    meanings = set(map(_meaning, _PHRASE.finditer(rest)))
    if len(meanings) > 1 or _EITHER_WAY.search(_PHRASE.sub(" ", rest)):
        return None
    if meanings == {False}:
        return None if _NEUTRAL.sub("", _PHRASE.sub(" ", rest)).strip() else False
    if meanings or (rest == words and "vital" not in words):
        return True
    # A status of 1 is an event by custom, but a survival of 1 or a vital status of yes may well mean alive.
    return True if are_digits and _STATUS.search(rest) else None


def _legend(name: str) -> set[bool]:
    """Whether 1 is an event, by each part of a name such as ``status (0=alive, 1=dead)``."""
    parts = re.findall(r"(?<![0-9])([01]) ?[=:] ?([^\W\d][^\d,;()]*)", name)
    parts = parts or [(digit, text) for text, digit in re.findall(r"([^\d,;()=]+)= ?([01])(?![0-9])", name)]
    return {_DIGITS[digit] == meaning for digit, text in parts if (meaning := _label_is_event(text)) is not None}

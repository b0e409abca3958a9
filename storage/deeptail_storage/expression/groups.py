"""The groups or the trait of the samples of an expression table, and their design: from a table, .cls or ``obs``."""

import contextlib
import os
import re
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deeptail_storage.annotations.set_lines import words
from deeptail_storage.errors import InputError
from deeptail_storage.expression.single_cells import annotation_of, is_anndata
from deeptail_storage.messages import Say, count_of, examples, quoted
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.table import Column, SampleTable
from deeptail_storage.samples.values import labels, numbers
from deeptail_storage.tables.cells import is_missing, is_number
from deeptail_storage.tables.codes import unify_spellings
from deeptail_storage.tables.table import is_path, top_lines
from deeptail_storage.tables.text import FilePath, Limits, read_lines

_GROUP_NAMES = ("group", "class", "condition", "label", "status", "phenotype")
_MOST_UNUSED = 100


class Groups(NamedTuple):
    trait: Column
    design: dict[str, Column]  # labels, by the flag that named them
    unused: list[Column]  # the other columns that may hold labels


def read_groups(
    source: object,
    samples: Samples,
    limits: Limits,
    say: Say,
    *,
    column: str | None,
    named: Collection[str] = (),
    design: Mapping[str, str] = {},
    numeric: bool = False,
) -> Groups:
    """Read the group of each sample or, with `numeric`, its trait.

    Of several spellings of a label, one in `named` is kept. `design` maps flags such as --strata to further columns.
    """
    argument = "groups"
    if (obs := samples.annotation) is not None and isinstance(source, str) and not os.path.exists(source):
        source, column = (None, source) if source in obs and not column else (source, column)
    if source is None and obs is None:
        raise InputError("--groups: it is needed for all but AnnData; give a table of samples and their groups")
    if source is None or is_anndata(source):
        argument = f"obs of {samples.source if source is None else source if is_path(source) else 'groups'}"
        obs = obs if source is None else annotation_of(source)
        source = obs.drop(columns="IID", errors="ignore").rename_axis("IID")  # type: ignore[union-attr]
    elif is_path(source) and _is_cls(source, limits):
        if design or numeric:
            needs = next(iter(design), "this test")
            raise InputError(f"{source}: a .cls file holds only groups, and {needs} needs more; give a table")
        return Groups(Column("groups", str(source), _read_cls(os.fspath(source), samples, limits, say, named)), {}, [])
    groups = SampleTable(source, argument, samples, limits, [*([column] if column else []), *design.values()])
    table, further = groups.table, {flag: groups.table.require(name, flag) for flag, name in design.items()}
    choices = [choice for choice in groups.data_columns if choice not in further.values()]
    chosen = table.require(column, "--group-column") if column else _likely_column(groups, choices)
    if flags := [flag for flag, other in further.items() if other == chosen]:
        raise InputError(f"{flags[0]}: {quoted(table.columns[chosen])} is also --group-column; name another column")
    rows, places = groups.join(list(dict.fromkeys([chosen, *further.values()])), "Groups", say)
    trait = numbers(rows, chosen, say) if numeric else labels(rows, chosen, say, named)
    return Groups(
        groups.spread(chosen, trait, places),
        {flag: groups.spread(other, labels(rows, other, say), places) for flag, other in further.items()},
        _other_label_columns(groups, [choice for choice in choices if choice != chosen]),
    )


def _likely_column(groups: SampleTable, choices: list[int]) -> int:
    table = groups.table
    likely = {found for name in _GROUP_NAMES if (found := table.find(name)) is not None and found in choices}
    if len(likely) == 1 or len(choices) == 1:
        return min(likely or choices)
    names = examples((table.columns[choice] for choice in choices), 20)
    remedy = f"give --group-column one of {names}" if choices else "give two columns, the sample and its group"
    raise table.error(f"it is not clear which column holds the groups; {remedy}")


def _other_label_columns(groups: SampleTable, columns: list[int]) -> list[Column]:
    """Read the unused columns that may hold labels. An error in them does not stop a scan."""
    table = groups.table
    columns = [c for c in columns if not any(re.search(r"\.[0-9]*[1-9]", v) and is_number(v) for v in table.values(c))]
    found = []
    with contextlib.suppress(InputError):
        if columns := columns[:_MOST_UNUSED]:
            rows, places = groups.join(columns, "", lambda line: None)
            for column in columns:
                cells = rows.strings(column)
                missing = set(filter(is_missing, set(cells)))
                cells = np.array(["" if cell in missing else cell for cell in cells], object)
                found.append(groups.spread(column, cells, places))
    return found


def _are_cls_counts(fields: list[str]) -> bool:
    return len(fields) == 3 and all(map(str.isdigit, fields))


def _is_cls(path: FilePath, limits: Limits) -> bool:
    top = [words(line[:1000]) or [""] for _, line in top_lines(path, limits)[:8]]
    return (
        any(_are_cls_counts(counts) and names[0].startswith("#") for counts, names in pairwise(top))
        or "cls" in os.path.basename(path).lower().split(".")[1:]
    )


def _read_cls(path: str, samples: Samples, limits: Limits, say: Say, named: Collection[str]) -> np.ndarray:
    # A line that is far too long for these samples is cut, and is then refused for its number of labels.
    longest = 1000 * (len(samples.ids) + 100)
    lines = [(number, fields) for number, line in read_lines(path, limits) if (fields := words(line[:longest]))]
    start = next(
        (i for i, (_, fields) in enumerate(lines) if i and fields[0][0] == "#" and _are_cls_counts(lines[i - 1][1])), 0
    )
    if not start or len(lines) < start + 2:
        raise InputError(
            f"{path}, line {lines[-1][0]}: a .cls file of groups has a line of counts, a line of class names after #, "
            "and a line of labels; mend it, or give a table of samples and groups"
        )
    classes = " ".join(lines[start][1]).removeprefix("#").split()
    given = [word for _, fields in lines[start + 1 :] for word in fields]
    where = f"{path}, line {lines[start + 1][0]}"
    if 0 < len(given) - len(samples.ids) <= len(samples.unusable):
        raise InputError(next(iter(samples.unusable.values())))
    if len(given) != len(samples.ids):
        raise InputError(
            f"{where}: there are {count_of(len(given), 'label')} for the {len(samples.ids):,} samples of "
            f"{samples.source}; give one for each column, in order"
        )
    if len(set(given)) > len(classes):
        given = list(unify_spellings(np.array(given, object), path, say, [*classes, *named]))
    seen = list(dict.fromkeys(given))
    if len(seen) != len(classes):
        raise InputError(
            f"{where}: the labels {examples(seen, 6)} do not fit the classes {examples(classes, 6)}; mend one"
        )
    names = dict(zip(seen, _classes_of(seen, classes, where), strict=True))
    meanings = ", ".join(f"{label} is {name}" for label, name in names.items())
    say(f"Groups {path}: .cls, in the order of the expression columns; {meanings}")
    return np.array([names[label] for label in given], object)


def _classes_of(seen: list[str], classes: list[str], where: str) -> list[str]:
    """The class of each label: by name if the labels are the class names, and otherwise by order of appearance."""
    if set(seen) == set(classes):
        return seen
    by_name = {name.casefold(): name for name in classes}
    if len(by_name) == len(classes) and by_name.keys() == set(map(str.casefold, seen)):
        return [by_name[label.casefold()] for label in seen]
    for label, name in zip(seen, classes, strict=True):
        # A label such as T or tumor for the class tumour says more than the order does.
        meant = [one for one in classes if one.casefold().startswith(label.casefold()[:4])]
        if meant and name not in meant and not label.isdigit():
            raise InputError(
                f"{where}: by its place the label {quoted(label)} is the class {quoted(name)}, but it looks like "
                f"{quoted(meant[0])}; write the class names as the labels"
            )
    return classes

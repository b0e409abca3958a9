"""Summary statistics, from any dialect to one set of arrays."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import special

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.filters import PASSED, fails
from deeptail_storage.genotypes.panel import by_chromosome
from deeptail_storage.genotypes.variant_ids import placed_names
from deeptail_storage.messages import Say, count_of, examples, quoted
from deeptail_storage.sumstats.effects import (
    check_scale,
    scale_votes,
    shape_votes,
    signed_column_hint,
    size_votes,
    warn_of_sizes,
)
from deeptail_storage.sumstats.roles import ALLELES_IN_ID, Columns, Request, hint, open_columns
from deeptail_storage.tables.cells import Rows, flags
from deeptail_storage.tables.keys import contains_any, listed_ids, text_keys
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import FilePath, Limits

_ALLELE_ROLES = ("effect_allele", "other_allele", "ref", "alt")
_TEXT_ROLES = ("id", "id2", "chromosome", *_ALLELE_ROLES, "alleles", "test", "filter")
_PLACE_IN_ID = r"(?i)^(?P<chromosome>(?:chr)?(?:[0-9]{1,2}|X|Y|Z|W|XY|MT?))[:_-](?P<position>[0-9]{1,10})(?:[:_-]|$)"
# REGENIE adds to the name, as in ADD-CONDTL. Its interaction tests have several such rows for each variant.
_ADDITIVE = re.compile(r"ADD(-(?!INT).*)?", re.IGNORECASE)
_MAX_LOG10_P = 1e7
_CHECKED_ROWS = 1000  # of each piece
# GWAS-SSF has no number for XY, so its MT is 25. Files that were converted from PLINK's may still have 26.
_AFTER_AUTOSOMES_IN_SSF = (genome.X, genome.Y, genome.MT, genome.MT)
_FILTERED = "that fail a filter"


@dataclass
class Sumstats:
    """The rows of summary statistics that hold a result, as arrays. A column that the file lacks is None."""

    source: str
    rows_read: int
    dropped: Counter[str]
    id_examples: list[str]
    id_keys: list[tuple[np.ndarray | None, np.ndarray]]  # (rows or None for all, keys), in the order to try them
    places: np.ndarray | None
    effect: np.ndarray | None  # allele codes
    other: np.ndarray | None
    id_alleles: np.ndarray | None  # where no column has alleles, the two codes in each ID like 1:1000:A:G, or 0
    log10_p: np.ndarray
    signs: np.ndarray | None  # 0 where the effect is missing or was rounded to 0
    sizes: np.ndarray | None
    info: np.ndarray | None
    is_linear: bool  # the file is known to be of a linear model
    log_odds: np.ndarray | None  # the effects, if they were asked for and the model may be logistic
    dialect: str
    alleles_guessed: str  # the column of IDs whose last allele was assumed to be the effect allele
    sign_hint: str  # where signs are all alike and another column's are not, a sentence that says so


@dataclass
class _Piece:
    """One converted batch of rows."""

    rows_read: int
    dropped: Counter[str] = field(default_factory=Counter)
    terms: set[str] = field(default_factory=set)  # the model's terms that the rows are for
    votes: Counter[str] = field(default_factory=Counter)  # the evidence for the checks of columns
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # empty if no row has a result
    listed_ids: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # rows and keys, by role
    id_examples: list[str] = field(default_factory=list)


def z_from_log10_p(log10_p: np.ndarray) -> np.ndarray:
    """|z| of a two-sided p-value."""
    return np.abs(special.ndtri_exp(log10_p * math.log(10) - math.log(2)))


def read_sumstats(
    source: FilePath | pd.DataFrame,
    limits: Limits,
    say: Say,
    *,
    dialect: str | None,
    columns: Mapping[str, str],
    signed: bool = True,
    same_alleles: bool = False,
    numbering: genome.Numbering = genome.HUMAN,
    log_odds: bool = False,
    filters: str = PASSED,
) -> Sumstats:
    """Read summary statistics from a file, one file for each chromosome, or a DataFrame.

    `signed` says that the test needs the effects' directions, and `same_alleles` that they count the panel's first
    allele. Chromosomes are read by the panel's `numbering`. `filters` are the values of FILTER that let a row through.
    """
    request = Request(dialect, columns, signed, same_alleles)
    name = str(source) if is_path(source) else "sumstats"
    files = by_chromosome(source) if is_path(source) else [source]
    pieces: list[_Piece] = []
    first, sign_hint = None, ""
    for file in files:
        found = open_columns(file, limits, request)
        table, roles = found.table, found.roles
        if first is None:
            first = found
            parts = f"{count_of(len(files), 'file')}, " if len(files) > 1 else ""
            trait = f", trait {quoted(found.trait)}" if found.trait else ""
            say(f"Summary statistics {name}: {parts}{found.dialect.title} layout{trait}, {table.form}")
            say("  columns: " + ", ".join(f"{role.replace('_', ' ')} = {table.columns[roles[role]]}" for role in roles))
        elif roles.keys() != first.roles.keys() or found.dialect != first.dialect:
            raise table.error(f"its columns differ from those of {files[0]}; write every chromosome in one layout")
        if found.dialect.name.startswith("gwas-ssf") and numbering.is_human:
            numbering = replace(numbering, after=_AFTER_AUTOSOMES_IN_SSF)
        text = [column for role, column in roles.items() if role in _TEXT_ROLES]
        convert = partial(
            _convert, columns=found, numbering=numbering, log_odds=log_odds and not _is_linear(found), filters=filters
        )
        own = table.map(convert, text, roles.values())
        check_scale(found, sum((piece.votes for piece in own), Counter()), signed)
        table.sheet.warn(say)
        sign_hint = sign_hint or signed_column_hint(found)
        pieces += own
    assert first is not None
    warn_of_sizes(first, sum((piece.votes for piece in pieces), Counter()), say)
    stats = _join_pieces(name, pieces, first, sign_hint)
    if "alleles" in first.roles and not signed:
        # Stored runs know such a file by its unsigned z, and the test has no use for more.
        stats.signs = None
    return stats


def _is_linear(columns: Columns) -> bool:
    """Whether the results are of a linear model, judging by the program or by a column of t statistics."""
    statistic = columns.table.columns[columns.roles["z"]].lower() if "z" in columns.roles else ""
    return columns.dialect.name in ("bolt", "gemma") or statistic in ("t", "t_stat", "tstat", "t_or_f_stat")


def _convert(rows: Rows, columns: Columns, numbering: genome.Numbering, log_odds: bool, filters: str) -> _Piece:
    """Convert a batch of rows to arrays, with counts of the rows dropped and the evidence for the column checks."""
    roles = columns.roles
    piece = _Piece(len(rows))
    if "filter" in roles:
        keep = ~fails(rows.text(roles["filter"]).dictionary_encode(), filters)
        piece.dropped[_FILTERED] = int((~keep).sum())
        rows = rows.where(keep)
    if "test" in roles and len(rows):
        keep, piece.terms = _match_labels(rows.text(roles["test"]), _ADDITIVE)
        piece.dropped["for terms other than ADD"] = int((~keep).sum())
        rows = rows.where(keep)
    if len(rows):
        effects = _effects(rows, roles)
        stated = _stated_log10_p(rows, roles)
        if columns.dialect.name == "gwas-vcf":
            # LP is one field of several that a row may leave out, and 999 is how a p-value of 0 is written there.
            stated = stated if stated is None else np.where(stated == -999, -np.inf, stated)
        log10_p = _log10_p(rows, roles, effects, stated, fill_gaps=columns.dialect.name == "gwas-vcf")
        piece.votes = _strength_evidence(rows, roles, effects, stated)
        if "beta" in roles and effects is not None:
            piece.votes += _odds_ratio_evidence(rows, roles, effects, stated)
        keep = ~np.isnan(log10_p)
        piece.dropped["without a result"] = int((~keep).sum())
        if not keep.all():
            rows, log10_p, effects = rows.where(keep), log10_p[keep], None if effects is None else effects[keep]
        if len(rows):
            _add_ids(piece, rows, roles)
            piece.arrays |= {"log10_p": log10_p, **_variants(rows, roles, numbering), **_signs(rows, roles, effects)}
            if "n" in roles or "n_cases" in roles:
                parts = ["n"] if "n" in roles else ["n_cases", "n_controls"]
                counts = np.array([rows.counts(roles[r], whole=False) for r in parts])
                piece.arrays["sizes"] = np.asarray(counts.sum(axis=0, dtype=np.float32))
            if log_odds and effects is not None:
                piece.arrays["log_odds"] = effects.astype(np.float32)
            if "info" in roles:
                piece.arrays["info"] = rows.numbers(roles["info"]).astype(np.float32)
    return piece


def _match_labels(cells: pa.Array, pattern: re.Pattern[str]) -> tuple[np.ndarray, set[str]]:
    """Mark the cells that match a pattern, and return the column's distinct labels too."""
    encoded = cells.dictionary_encode()
    labels = encoded.dictionary.to_pylist()
    fits = [bool(pattern.fullmatch(unicodedata.normalize("NFKC", label).rstrip("."))) for label in labels]
    return np.array(fits, bool)[encoded.indices.to_numpy()], set(labels)


def _effects(rows: Rows, roles: dict[str, int]) -> np.ndarray | None:
    effects = rows.numbers(roles["beta"]) if "beta" in roles else None
    if "odds_ratio" in roles:
        ratios = rows.numbers(roles["odds_ratio"])
        remedy = f"if it holds effects, use {hint('beta', rows.names[roles['odds_ratio']])}"
        rows.refuse(ratios < 0, roles["odds_ratio"], f"is negative, so no odds ratio; {remedy}")
        with np.errstate(divide="ignore"):
            effects = np.log(ratios) if effects is None else np.where(np.isnan(effects), np.log(ratios), effects)
    return effects


def _odds_ratio_evidence(
    rows: Rows, roles: dict[str, int], effects: np.ndarray, stated: np.ndarray | None
) -> Counter[str]:
    """Count the evidence in these rows that the column of effects holds odds ratios."""
    if np.count_nonzero(effects < 0) > 0.05 * len(effects):
        return Counter()
    z = np.full(len(rows), np.nan) if stated is None else z_from_log10_p(stated)
    if "z" in roles:
        z = np.where(np.isfinite(z), z, np.abs(rows.numbers(roles["z"])))
    return scale_votes(effects, rows.numbers(roles["se"]) if "se" in roles else None, z)


def _strength_evidence(
    rows: Rows, roles: dict[str, int], effects: np.ndarray | None, stated: np.ndarray | None
) -> Counter[str]:
    """Count the evidence, in a sample of these rows, that the column of p or z holds something else."""
    some = np.arange(len(rows)) % (len(rows) // _CHECKED_ROWS + 1) == 0
    if stated is None:
        return shape_votes(rows.numbers(roles["z"])[some]) if "z" in roles else Counter()
    try:
        given = {role: rows.numbers(roles[role])[some] for role in ("z", "chi2", "se") if role in roles}
    except InputError:  # text in a column that the scan does not need
        return Counter()
    se = given.pop("se", None)
    with np.errstate(all="ignore"):
        readings = [*given.values(), *map(np.sqrt, given.values())]
        readings += [] if effects is None or se is None else [effects[some] / se, np.log(effects[some]) / se]
    return size_votes(z_from_log10_p(stated[some]), readings)


def _stated_log10_p(rows: Rows, roles: dict[str, int]) -> np.ndarray | None:
    """log10 p from the column of p-values, or from a column of their logarithms where p underflows."""
    logs = None
    if "p" in roles:
        p = rows.numbers(roles["p"])
        if (bad := (p < 0) | (p > 1)).any():
            role, kind = ("log10_p", "log10 p") if (p < 0).any() else ("neg_log10_p", "-log10 p")
            remedy = f"--column p=NAME, or use {hint(role, rows.names[roles['p']])} if this column holds {kind}"
            rows.refuse(bad, roles["p"], f"is not between 0 and 1; name the p-values with {remedy}")
        logs = rows.logarithms(roles["p"], p)
    for role, sign, other in (("neg_log10_p", -1, "log10_p"), ("log10_p", 1, "neg_log10_p")):
        # Programs that also write a logarithm cut their p-values off near the smallest float.
        if role in roles and (logs is None or not (logs > -300).all()):
            values = sign * rows.numbers(roles[role])
            remedy = f"if the column has the other sign, use {hint(other, rows.names[roles[role]])}"
            rows.refuse(values > 1e-6, roles[role], f"means a p-value above 1; {remedy}")
            values = np.minimum(values, 0)
            logs = values if logs is None else np.where((logs > -300) | ~np.isfinite(values), logs, values)
    return logs


def _log10_p(
    rows: Rows, roles: dict[str, int], effects: np.ndarray | None, stated: np.ndarray | None, *, fill_gaps: bool
) -> np.ndarray:
    """Complete the `stated` log10 p from the test statistics.

    Those are used if no column states p, where p is 0, and, with `fill_gaps`, where p is missing.
    """
    logs = np.full(len(rows), np.nan) if stated is None else stated.copy()
    wanted = ~np.isfinite(logs) if fill_gaps or stated is None else logs == -np.inf
    if wanted.any():
        z = _statistics(rows, roles, effects)[wanted]
        logs[wanted] = np.where(np.isnan(z), logs[wanted], (special.log_ndtr(-z) + math.log(2)) / math.log(10))
    if (unknown := logs < -_MAX_LOG10_P).any():
        raise rows.error(
            int(unknown.argmax()),
            "the p-value is 0, and no other column tells how small it is; write it in full, as in 1e-400, "
            "or add a column of -log10 p or of standard errors",
        )
    return np.minimum(logs, 0)


def _statistics(rows: Rows, roles: dict[str, int], effects: np.ndarray | None) -> np.ndarray:
    """|z| from the first of the statistic, effect / se and chi-squared that a row has."""
    choices = [rows.numbers(roles["z"])] if "z" in roles else []
    with np.errstate(all="ignore"):
        if effects is not None and "se" in roles:
            choices.append(effects / rows.numbers(roles["se"]))
        if "chi2" in roles:
            choices.append(np.sqrt(rows.numbers(roles["chi2"])))
    z = np.full(len(rows), np.nan)
    for values in reversed(choices):
        z = np.where(np.isfinite(values), np.abs(values), z)
    return z


def _signs(rows: Rows, roles: dict[str, int], effects: np.ndarray | None) -> dict[str, np.ndarray]:
    if "z" in roles and (effects is None or not (np.abs(effects) > 0).all()):
        z = rows.numbers(roles["z"])
        effects = z if effects is None else np.where((np.abs(effects) > 0) | np.isnan(z), effects, z)
    if effects is None:
        return {}
    signs = (effects > 0).astype(np.int8) - (effects < 0)
    # METAL writes a tiny negative effect as -0.0000. Such zeros are told apart once the whole file is read.
    zeros = np.flatnonzero(effects == 0)
    signs[zeros] = np.where(np.signbit(effects[zeros]), -2, 2)
    return {"signs": signs}


def _add_ids(piece: _Piece, rows: Rows, roles: dict[str, int]) -> None:
    for role in ("id", "id2"):
        if role in roles:
            ids = rows.text(roles[role])
            owners, parts = listed_ids(ids)
            piece.arrays[role], piece.listed_ids[role] = text_keys(ids), (owners, text_keys(parts))
            piece.id_examples = piece.id_examples or ids[:3].to_pylist()


def _variants(rows: Rows, roles: dict[str, int], numbering: genome.Numbering) -> dict[str, np.ndarray]:
    """The rows' positions and allele codes."""
    found = {}
    if "position" in roles:
        chromosomes = numbering.codes(rows.text(roles["chromosome"]))
        found["places"] = genome.places(chromosomes, rows.counts(roles["position"]))
    else:
        found["places"] = _places_in_ids(rows.text(roles.get("alleles", roles["id"])), numbering)
    if "alleles" in roles:
        parts = pc.extract_regex(rows.text(roles["alleles"]), ALLELES_IN_ID)
        found["other"], found["effect"] = (genome.allele_codes(pc.fill_null(part, "")) for part in parts.flatten())
    elif "effect_allele" in roles:
        alleles = {role: genome.allele_codes(rows.text(roles[role])) for role in _ALLELE_ROLES if role in roles}
        found["effect"] = effect = alleles["effect_allele"]
        if "other_allele" in alleles:
            found["other"] = alleles["other_allele"]
        elif "ref" in alleles:
            found["other"] = np.where(effect == alleles["ref"], alleles["alt"], alleles["ref"])
    elif "id" in roles:
        found["id_alleles"] = np.zeros((len(rows), 2), np.uint32)
        if (placed := placed_names(rows.text(roles["id"]), numbering)) is not None:
            found["id_alleles"][placed.cells] = np.column_stack([placed.ref, placed.alt])
    return found


def _places_in_ids(ids: pa.Array, numbering: genome.Numbering) -> np.ndarray:
    """The positions in IDs such as ``chr1:12345`` and ``scaffold_7:12345:A:G``."""
    places = np.zeros(len(ids), np.int64)
    if contains_any(ids, b":_-"):
        parts = pc.extract_regex(ids, _PLACE_IN_ID)
        has = flags(parts.is_valid())
        if has.any():
            chromosome, position = parts.filter(has).flatten()
            places[has] = genome.places(numbering.codes(chromosome), position.cast(pa.int64()).to_numpy())
        if (placed := placed_names(ids.filter(~has), numbering)) is not None:
            places[np.flatnonzero(~has)[placed.cells]] = placed.places
    return places


def _join_pieces(source: str, pieces: list[_Piece], columns: Columns, sign_hint: str) -> Sumstats:
    """Join the converted batches of all files."""
    read = sum(piece.rows_read for piece in pieces)
    dropped: Counter[str] = sum((piece.dropped for piece in pieces), Counter())
    if dropped["for terms other than ADD"] == read:
        terms = sorted(set().union(*(piece.terms for piece in pieces)))
        remedy = "keep the rows of one term, and" if len(terms) > 1 else "to use them,"
        raise InputError(
            f"{source}: no row is for the term ADD, only for {examples(terms)}; {remedy} add --column test="
        )
    if dropped[_FILTERED] == read:
        raise InputError(f"{source}: no row has passed its filters; to use them all, add --filters all")
    pieces = [piece for piece in pieces if piece.arrays]
    if not pieces:
        raise InputError(f"{source}: none of its {count_of(read, 'row')} has a result; check the columns named above")
    starts = np.cumsum([0] + [len(piece.arrays["log10_p"]) for piece in pieces])

    def column(name: str) -> np.ndarray:
        return np.concatenate([piece.arrays.pop(name) for piece in pieces])

    def optional(name: str) -> np.ndarray | None:
        return column(name) if name in pieces[0].arrays else None

    id_keys: list[tuple[np.ndarray | None, np.ndarray]] = []
    for role in ("id", "id2"):
        if role in pieces[0].arrays:
            rows, keys = zip(*(piece.listed_ids[role] for piece in pieces), strict=True)
            listed = np.concatenate([part + start for part, start in zip(rows, starts, strict=False)])
            id_keys += [(None, column(role)), (listed, np.concatenate(keys))]
    signs, places, info = optional("signs"), column("places"), optional("info")
    if signs is not None and (zeros := np.flatnonzero(np.abs(signs) == 2)).size:
        signs[zeros] = signs[zeros] // 2 if (signs[zeros] < 0).any() else 0
    return Sumstats(
        source=source,
        rows_read=read,
        dropped=dropped,
        id_examples=pieces[0].id_examples,
        id_keys=id_keys,
        places=places if places.any() else None,
        effect=optional("effect"),
        other=optional("other"),
        id_alleles=optional("id_alleles"),
        log10_p=column("log10_p"),
        signs=signs,
        sizes=optional("sizes"),
        info=None if info is None or np.isnan(info).all() else info,
        is_linear=_is_linear(columns),
        log_odds=optional("log_odds"),
        dialect=columns.dialect.name,
        alleles_guessed=columns.table.columns[columns.roles["alleles"]] if columns.alleles_guessed else "",
        sign_hint=sign_hint,
    )

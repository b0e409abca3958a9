"""Which column of a file of summary statistics plays which role."""

import re
import shlex
from collections.abc import Mapping, Set
from dataclasses import dataclass

import pandas as pd

from deeptail_storage.errors import InputError
from deeptail_storage.messages import examples, quoted
from deeptail_storage.sumstats.dialects import DIALECTS, DIRECTIONS, ROLES, STRENGTHS, Dialect
from deeptail_storage.sumstats.gwas_vcf import GwasVcf
from deeptail_storage.sumstats.traits import ROLE_OF, Trait, find_traits
from deeptail_storage.tables.table import Table, open_table, plain_name
from deeptail_storage.tables.text import FilePath, Limits

ALLELES_IN_ID = r"(?i)^[^:]+?[:_-][0-9]+[:_-](?P<other>[ACGT]+)[:_/-](?P<effect>[ACGT]+)(?:_b3[78])?$"
_P_VALUES = ("p", "neg_log10_p", "log10_p")
_LONGEST_HEADING = 10_000
_BY_NAME = {one.name: one for one in DIALECTS}
_VCF, _GENERIC = _BY_NAME["gwas-vcf"], _BY_NAME["generic"]


@dataclass
class Request:
    """What the user said of the file, and what the test needs from it."""

    dialect: str | None
    columns: Mapping[str, str]
    signed: bool
    same_alleles: bool

    def __post_init__(self) -> None:
        if unknown := set(self.columns) - set(ROLES):
            raise InputError(f"--column: {quoted(min(unknown))} is not a role; use one of {', '.join(ROLES)}")
        if self.dialect not in (None, *_BY_NAME):
            raise InputError(f"--dialect: {quoted(self.dialect)} is unknown; use one of {', '.join(_BY_NAME)}")
        self.trait = self.columns.get("trait", "")
        self.columns = {role: name for role, name in self.columns.items() if role != "trait"}

    def is_header(self, fields: list[str]) -> bool:
        if max(map(len, fields), default=0) > _LONGEST_HEADING:
            return False
        names, named = set(map(plain_name, fields)), {plain_name(name) for name in self.columns.values() if name}
        if named and named <= names:
            return True
        if names.isdisjoint(ROLE_OF):
            return False
        names.update(*(trait.columns for trait in find_traits(fields).values()))
        return any(one.fits(names) for one in DIALECTS)

    def dialect_for(self, names: Set[str]) -> Dialect:
        if self.dialect:
            return _BY_NAME[self.dialect]
        found = next((one for one in DIALECTS if one.fits(names) and one is not _VCF), _GENERIC)
        # Whoever gave a Neale lab file a column of effect alleles may have turned the effects to them.
        stated = not names.isdisjoint(map(plain_name, _GENERIC.columns["effect_allele"].split()))
        return _GENERIC if found.name == "neale" and stated else found


@dataclass
class Columns:
    """An open table of summary statistics, with its dialect and the column for each role."""

    table: Table
    dialect: Dialect
    roles: dict[str, int]
    trait: str = ""
    alleles_guessed: bool = False


def hint(role: str, name: str) -> str:
    """The command-line option that gives a column this role, quoted for a shell."""
    return "--column " + shlex.quote(f"{role}={name}")


def open_columns(source: FilePath | pd.DataFrame, limits: Limits, request: Request) -> Columns:
    table = open_table(source, "sumstats", limits, is_header=request.is_header)
    if max(map(len, table.columns)) > _LONGEST_HEADING:
        raise table.error("this line is far too long for a header; give a table with a line for each variant")
    names = set(map(plain_name, table.columns))
    if request.dialect == _VCF.name or (not request.dialect and _is_vcf(table, names, request)):
        vcf = GwasVcf(table, request.trait)
        found, traits = Columns(vcf, _VCF, _roles(vcf, _VCF, request.columns), vcf.trait), {}
    else:
        traits = find_traits(table.columns)
        dialect = request.dialect_for(names)
        found = Columns(table, dialect, _roles(table, dialect, request.columns))
        if trait := _choose_trait(found, traits, request):
            dialect = request.dialect_for(names | trait.columns.keys())
            found = Columns(table, dialect, _roles(table, dialect, request.columns, trait), trait.name)
    table.bare_names = found.dialect.name == "ldsc"
    _choose_allele_source(found, request)
    _check_complete(found, traits)
    return found


def _is_vcf(table: Table, names: Set[str], request: Request) -> bool:
    """Whether the table is a GWAS-VCF, and not a plain table that has kept a VCF's first columns."""
    if not _VCF.fits(names):
        return False
    keys = table.find("FORMAT")
    if keys is not None and any({"ES", "LP", "EZ"} & set(cell.split(":")) for cell in table.values(keys)):
        return True
    stems = set(names).union(*(trait.columns for trait in find_traits(table.columns).values()))
    return not request.columns and not any(ROLE_OF.get(name) in (*STRENGTHS, "se") for name in stems)


def _has_strength(roles: Set[str]) -> bool:
    return not roles.isdisjoint(STRENGTHS) or ("se" in roles and not roles.isdisjoint(DIRECTIONS))


def _choose_trait(plain: Columns, traits: dict[str, Trait], request: Request) -> Trait | None:
    """Choose the trait whose columns to read, or None for the plain columns.

    It is the one that the user names, or whose column they name; or the only one, if the plain columns are not enough.
    """
    table, roles = plain.table, plain.roles
    evident = [trait for trait in traits.values() if trait.is_evident]
    if request.trait:
        if plain_name(request.trait) not in traits:
            there = f"use one of {examples((one.name for one in evident), 20)}" if evident else "leave it out"
            raise table.error(f"no column carries the name {quoted(request.trait)} of --column trait=; {there}")
        return traits[plain_name(request.trait)]
    named = {roles[role] for role in request.columns if role in roles and role in (*STRENGTHS, *DIRECTIONS, "se")}
    if meant := [trait for trait in evident if named & set(trait.columns.values())]:
        return meant[0] if len(meant) == 1 else None
    if _has_strength(roles.keys()) and not (request.signed and roles.keys().isdisjoint(DIRECTIONS)):
        return None
    if len(evident) > 1:
        raise table.error(
            f"it holds several traits ({examples((one.name for one in evident), 20)}); "
            f"choose one, as in {hint('trait', evident[0].name)}"
        )
    return evident[0] if evident else None


def _roles(table: Table, dialect: Dialect, overrides: Mapping[str, str], trait: Trait | None = None) -> dict[str, int]:
    """The column for each role that the file can fill."""
    chosen = {role: table.require(name, f"--column {role}=") for role, name in overrides.items() if name}
    guessed = {role: table.find(*names.split()) for role, names in dialect.columns.items() if role not in overrides}
    if trait:
        # Plain columns may complete a trait, as a shared N does, but not if they are another trait's results.
        plain = {role for role, column in guessed.items() if column is not None}
        if _has_strength(plain) and not plain.isdisjoint(DIRECTIONS) and not trait.results.isdisjoint(DIRECTIONS):
            guessed = {role: column for role, column in guessed.items() if role not in (*STRENGTHS, *DIRECTIONS, "se")}
        guessed |= {role: column for role, column in _roles_of(trait, dialect).items() if role not in overrides}
    if (named := chosen.get("effect_allele")) is not None and named == guessed.get("other_allele"):
        guessed["other_allele"] = table.find(*dialect.columns["effect_allele"].split())
    # A column that the user names is not overruled by a guess that serves the same end.
    for group in (_P_VALUES, ("beta", "odds_ratio"), ("effect_allele", "alleles")):
        if any(role in chosen for role in group):
            guessed = {role: column for role, column in guessed.items() if role not in group}
    found = {role: column for role, column in guessed.items() if column is not None} | chosen
    found = {role: found[role] for role in ROLES if role in found}
    if found.get("id2") == found.get("id"):
        found.pop("id2", None)
    for pair in (("chromosome", "position"), ("ref", "alt"), ("n_cases", "n_controls")):
        if not all(role in found for role in pair) or (pair[0] == "ref" and "other_allele" in found):
            found = {role: column for role, column in found.items() if role not in pair}
    return found


def _roles_of(trait: Trait, dialect: Dialect) -> dict[str, int]:
    found = {}
    for role, names in dialect.columns.items():
        if stems := [stem for stem in map(plain_name, names.split()) if stem in trait.columns]:
            found[role] = trait.columns[stems[0]]
    if "neglog10pval" in trait.columns:
        found["neg_log10_p"] = trait.columns["neglog10pval"]
    return found


def _choose_allele_source(found: Columns, request: Request) -> None:
    """Decide whether the alleles are read from the variants' IDs, and refuse a choice that would turn signs."""
    table, roles = found.table, found.roles

    def holds_alleles(column: int) -> bool:
        values = table.values(column)
        return 2 * sum(bool(re.match(ALLELES_IN_ID, value)) for value in values) > len(values)

    if found.dialect.name == "neale" and roles.get("effect_allele", -1) == table.find("minor_allele"):
        raise table.error(
            "in the Neale lab's layout, effects count the last allele of the column variant, not minor_allele; "
            "leave out --column effect_allele=, or add --dialect generic if you have turned the effects yourself"
        )
    if "alleles" in roles and table.sample and not holds_alleles(roles["alleles"]):
        if "alleles" in request.columns:
            raise table.error(
                f"column {quoted(table.columns[roles['alleles']])} holds no IDs like 1:1000:G:A; "
                "name a column of single alleles with --column effect_allele=NAME"
            )
        del roles["alleles"]
        found.dialect, found.roles = _GENERIC, _roles(table, _GENERIC, request.columns)
    said = request.same_alleles or {"effect_allele", "alleles"} & (roles.keys() | request.columns.keys())
    if found.dialect is _GENERIC and request.signed and not said and "effect_allele" not in found.roles:
        ids = [found.roles[role] for role in ("id", "id2") if role in found.roles]
        if holders := [column for column in ids if holds_alleles(column)]:
            found.roles["alleles"], found.alleles_guessed = holders[0], True


def _check_complete(found: Columns, traits: dict[str, Trait]) -> None:
    table, roles = found.table, found.roles
    has = f"among {examples(table.columns, 20)}"
    if "id" not in roles and "position" not in roles:
        if "alleles" not in roles:
            raise table.error(
                f"no column holds IDs or positions {has}; name one with --column id=NAME, "
                "or two with --column chromosome=NAME and --column position=NAME"
            )
        roles["id"] = roles["alleles"]
    if not _has_strength(roles.keys()):
        likely = (
            hint(ROLE_OF[stem], table.columns[column])
            for trait in traits.values()
            for stem, column in trait.columns.items()
            if ROLE_OF[stem] in _P_VALUES and "log" not in trait.name.lower()
        )
        usual = "--column p=NAME, or --column neg_log10_p=NAME for -log10 p"
        raise table.error(f"no column holds p-values {has}; name one, as in {next(likely, usual)}")

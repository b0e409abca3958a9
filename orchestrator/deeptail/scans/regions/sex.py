"""Genotypes on X, or on a bird's Z, differ between the sexes, as most traits do. So the model must hold sex."""

import re

import numpy as np

from deeptail.scans.common import Reading
from deeptail.scans.genome.selection import Selection
from deeptail.scans.traits.null_model import NullModel
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.heterozygosity import Heterozygosity
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution

_VARIANTS = 500
_SEX_LABELS = ({"m", "f"}, {"male", "female"}, {"man", "woman"}, {"men", "women"}, {"xx", "xy"})
_QUALIFIERS = "is|genetic|genetically|inferred|imputed|self|reported|submitted|biological|at|birth|coded?|cov|num|bin"
_SEX_NAME = re.compile(rf"({_QUALIFIERS})*(sex|gender|male|female)({_QUALIFIERS}|male|female|m|f|f?[0-9]+)*")


def skip_unless_adjusted_for_sex(selection: Selection, panel: Panel, model: NullModel, log: Reading) -> None:
    """Skip the groups on X or Z, with a warning, if sex is not among the model's covariates."""
    for name in ("X", "Z"):
        code = panel.numbering.code(name)
        linked = selection.holds(panel.chromosomes[selection.variants.row] == code)
        if linked.any() and (cause := _why_sex_is_lacking(panel, code, model)):
            if not panel.spellings.stated and name == "X" and 23 in panel.spellings.numbers:
                cause += " (or, if 23 is an autosome of this species, give --chr-set)"
            log(Caution(f"{name} is skipped, because {cause}"))
            selection.skip(linked, f"{name} needs sex as a covariate")


def _why_sex_is_lacking(panel: Panel, code: int, model: NullModel) -> str:
    """Why the model is taken to lack sex, or "" if it has it.

    Sex is read from the .fam file, or else from the genotypes, or else from a covariate's name and labels.
    """
    sex = panel.people.sex[model.chosen]
    known = sex != 0
    absent = "sex is not among the covariates"
    if len(set(sex[known])) == 2 and known.mean() >= 0.5:
        if model.adjusts_for(sex, known):
            return ""
        return f"{absent}: none follows the sexes in {panel.people.source}; add it to --covariates"

    rows = np.flatnonzero(panel.chromosomes == code)
    with panel.genotypes() as genotypes:
        found = Heterozygosity.of(genotypes, rows, genome.position_of(panel.places[rows]), _VARIANTS)
    found = found.among(model.chosen)
    if (copies := found.copies()) is not None:
        if model.adjusts_for(copies, copies != 0):
            return ""
        return f"{absent}: none follows the sexes that the genotypes show; add it to --covariates"
    if known.all():
        return ""  # all are of one sex

    # Where males are 1 and females 0, the .fam file's females look unknown.
    if known.mean() > 0.1 and model.adjusts_for(sex, np.ones(len(sex), bool)):
        return ""
    for name, values in model.covariates.items():
        levels = np.unique(values).tolist()
        if len(levels) <= 2:
            one = values == levels[0]
            if found.sets_apart(one, ~one) or found.sets_apart(~one, one) or _looks_like_sex(name, levels):
                return ""
    return (
        f"{absent}, as far as can be told without sexes in {panel.people.source}; add it to --covariates, coded M and F"
    )


def _looks_like_sex(name: str, levels: list[object]) -> bool:
    labels = {str(level).casefold() for level in levels}
    return labels in _SEX_LABELS or bool(_SEX_NAME.fullmatch(re.sub(r"[\W_]", "", name.casefold())))

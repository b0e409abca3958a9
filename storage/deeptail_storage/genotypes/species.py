"""Working out what a file's chromosome numbers mean, where the user has not said.

PLINK numbers X, Y, XY and MT after the last autosome. So 23 is X in humans but an autosome in cattle, and a mouse's X
is 20.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.heterozygosity import Heterozygosity
from deeptail_storage.genotypes.source import GenotypeSource

REMEDY = (
    "give the species' number of autosomes with --chr-set: 22 for humans, 29 cattle and goats, 26 sheep, 38 dogs, "
    "31 horses, 25 zebrafish, 19 mice, 20 rats, 18 pigs"
)
_AFTER = ("X", "Y", "XY", "MT")
_IN_DOUBT = frozenset(range(23, 27))
# In any build since NCBI36. Arrays also put the X-transposed region, and the end of Y, on XY.
_HUMAN_ENDS = {23: 157e6, 24: 63e6, 26: 17e3}
_HUMAN_XY = np.array([0, 2.8e6, 56.8e6, 59.5e6, 88e6, 93.5e6, 153.9e6, 157e6])
_VARIANTS, _PEOPLE = 200, 10_000


@dataclass
class Spellings:
    """The chromosome column of one file, as its distinct spellings and each row's index into them."""

    texts: list[str]  # distinct
    indices: np.ndarray  # into them, for each row
    stated: bool = False  # whether the user said what the numbers mean
    has_human_x: bool = False  # whether the genotypes show one copy of 23 in males
    doubt: str = ""  # about a reading that may still be right

    @classmethod
    def of(cls, encoded: pa.ChunkedArray, *, stated: bool = False) -> "Spellings":
        whole = encoded.unify_dictionaries().combine_chunks()
        texts = whole.dictionary.to_pylist()
        return cls(texts, whole.indices.to_numpy().astype(np.min_scalar_type(len(texts))), stated)

    @cached_property
    def names(self) -> list[int | str]:
        return list(map(genome.chromosome_name, self.texts))

    @cached_property
    def numbers(self) -> list[int]:
        return sorted({name for name in self.names if isinstance(name, int) and name != genome.UNPLACED})

    def rows(self, name: int | str) -> np.ndarray:
        return np.flatnonzero(np.array([one == name for one in self.names])[self.indices])

    def describe(self, numbering: genome.Numbering) -> str:
        """A clause for the log on how the chromosome numbers were read, or empty text if that is obvious."""
        first = numbering.autosomes + 1
        if read := [f"{number} is {name}" for number, name in enumerate(_AFTER, first) if number in self.numbers]:
            return f"; chromosome {', '.join(read)}" + ("" if self.stated else ", as in humans (see --chr-set)")
        if not self.stated and not numbering.is_human:
            return "; the species is not human, and every numbered chromosome is an autosome (see --chr-set)"
        return ""

    def other_species(self) -> str:
        """The evidence in the names that 23 to 26 are autosomes, as a clause for a message; empty if there is none."""
        if beyond := [number for number in self.numbers if 26 < number < 90]:  # from 90 on are codes for the unplaced
            return f"it has a chromosome {beyond[-1]}"
        letters = [name for name in ("X", "Z", "W") if name in self.names]
        if letters and (23 in self.numbers or (letters != ["X"] and _IN_DOUBT.intersection(self.numbers))):
            return f"it has both {min(_IN_DOUBT.intersection(self.numbers))} and {letters[0]}"
        return ""

    def why_not_human(self, positions: np.ndarray) -> str:
        """Why 23 to 26 cannot be a human's X, Y, XY and MT, if the positions show it."""
        on = {number: positions[self.rows(number)] for number in _IN_DOUBT.intersection(self.numbers)}
        on = {number: found[found > 0] for number, found in on.items() if (found > 0).any()}
        for number, end in _HUMAN_ENDS.items():
            if number in on and np.mean(on[number] > end) > 0.1:
                return f"chromosome {number} reaches {on[number].max():,.0f}, too far for a human {_AFTER[number - 23]}"
        if 25 in on and np.mean(np.searchsorted(_HUMAN_XY, on[25]) % 2) < 0.5:
            return "chromosome 25 lies outside the pseudoautosomal regions, which it stands for in humans"
        if 23 in on and 25 in on:
            start = on[25][on[25] <= _HUMAN_XY[1]]
            if start.size and np.mean((on[23] >= start.min()) & (on[23] <= start.max())) >= 0.3:
                return "chromosomes 23 and 25 cover the same positions, where in humans they are different parts of X"
        return ""


def panel_numbering(
    source: str,
    spellings: Spellings,
    positions: np.ndarray,
    genotypes: GenotypeSource,
    sex: np.ndarray,
    chr_set: int | None,
) -> genome.Numbering:
    """Choose the chromosome numbering of a panel.

    Raises `InputError` if the positions or genotypes contradict the obvious reading, since only the user knows the
    right one.
    """
    if chr_set is not None:
        return genome.Numbering(chr_set).with_contigs(spellings.texts)
    numbering = genome.ALL_AUTOSOMES if spellings.other_species() else genome.HUMAN
    numbers, males, females = spellings.numbers, sex[:_PEOPLE] == 1, sex[:_PEOPLE] == 2

    def measure(number: int) -> Heterozygosity:
        rows = spellings.rows(number)
        return Heterozygosity.of(genotypes, rows, positions[rows], _VARIANTS, _PEOPLE)

    def is_sex_linked(number: int) -> bool:
        found = measure(number)
        if males.any() and females.any():
            return found.sets_apart(males, females) or found.sets_apart(females, males)
        # Inbred lines have no heterozygous calls either, but on any chromosome.
        copies = found.copies() if found.is_long and number != numbers[0] else None
        return copies is not None and measure(numbers[0]).rate(copies == 1) > 0.5

    spellings.has_human_x = numbering.is_human and 23 in numbers and is_sex_linked(23)
    if numbering.is_human and _IN_DOUBT.intersection(numbers) and not spellings.has_human_x:
        if cause := spellings.why_not_human(positions):
            raise InputError(f"{source}: {cause}; {REMEDY}")
        if 23 in numbers:
            found, reach = measure(23), positions[spellings.rows(23)]
            if found.observed[males].sum() >= 50 and found.rate(males) > 0.7:
                spellings.doubt = "males are heterozygous on chromosome 23, as on an autosome"
                if found.is_long and np.nanmax(reach) < 100e6:
                    raise InputError(f"{source}: {spellings.doubt}, and it is too short for a human X; {REMEDY}")
    if not {"X", "Z"}.intersection(spellings.names):
        for number in sorted({*numbers[-len(_AFTER) :], *{23}.intersection(numbers)}):
            if numbering.code(str(number)) not in genome.HUMAN.after and is_sex_linked(number):
                raise InputError(
                    f"{source}: one sex has no heterozygous calls on chromosome {number}, so it is no autosome; "
                    f"if it is X, give --chr-set {number - 1}, and if it is a bird's Z, call it Z in every file"
                )
    return numbering.with_contigs(spellings.texts)


def numbering_beside(
    source: str, own: Spellings, positions: np.ndarray, panel: Spellings, numbering: genome.Numbering
) -> genome.Numbering:
    """The numbering of a file that goes with a panel.

    It may show that the species is not human where the panel cannot.
    """
    if panel.stated or panel.has_human_x or not numbering.is_human:
        return numbering
    if not (cause := own.other_species() or own.why_not_human(positions)):
        return numbering
    if shared := _IN_DOUBT.intersection(panel.numbers):
        raise InputError(
            f"{source}: {cause}, but the genotypes' chromosome {min(shared)} was read as a human's; {REMEDY}"
        )
    return genome.Numbering(genome.MAX_NUMBER, contigs=numbering.contigs)

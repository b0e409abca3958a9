"""The warnings of a run. The terminal, the results' attributes and the report all take them from here."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from deeptail.engine.allocation.thompson import AT_THRESHOLD_NOTE, SHORT_NOTE
from deeptail.report.findings import Findings
from deeptail_storage.messages import examples

_HIGH_INFLATION = 1.5
# In fewer genes, one or two true effects set the median.
_FEWEST_FOR_INFLATION = 20
# Notes that cast no doubt on p and its interval.
_HARMLESS = re.compile(
    "|".join(
        [
            r"[\d,]+ (missing value|incomplete pair)s? left out",
            *map(re.escape, (AT_THRESHOLD_NOTE, SHORT_NOTE)),
            "; ",
        ]
    )
)
# The extended MHC, in GRCh37 and GRCh38 alike.
_MHC = "6", 25_000_000, 34_000_000
_SORTED_BY_NAME = re.compile(r"; ([\d,]+) tie with another, and sort by name$")


def cautions(found: Findings, *, may_be_human: bool = False) -> list[str]:
    """List a run's warnings: those given while it ran, and those that its results call for."""
    own = [
        *_of_the_past(found),
        *_of_results(found),
        *_of_inflation(found),
        *(_of_the_mhc(found) if may_be_human else ()),
    ]
    return list(dict.fromkeys([*found.attributes["warnings"], *own]))


def _of_the_past(found: Findings) -> Iterator[str]:
    """A run goes on with the hypotheses that it began with, and its log shows how they were made."""
    for line in found.attributes["log"] if found.attributes["scan"] == "gsea" else ():
        if (match := _SORTED_BY_NAME.search(line)) and match[1] != "0":
            yield (
                f"release 0.1.0 began this run, and sorted genes with equal scores by name ({match[1]} tie with "
                "another), so sets of genes with like names can have p-values that are far too small; run the "
                "command again with a new --out to get the corrected ones"
            )


def _of_results(found: Findings) -> Iterator[str]:
    if (failed := found.status["failed"]).any():
        many = "1 hypothesis" if failed.sum() == 1 else f"{failed.sum():,} of the hypotheses"
        yield f"{many} failed, and resuming tries again; {_example(found, failed)}"
    if (unreliable := found.status["unreliable"]).any():
        yield (
            f"the null model is unreliable for {unreliable.sum():,} of {(~found.status['skipped']).sum():,} tested "
            f"hypotheses, which count as p = 1 and cannot be discoveries; {_example(found, unreliable)}"
        )
    doubted = found.rejected.any(axis=1) & (found["note"] != "")
    casts_doubt = {note: _HARMLESS.sub("", note) != "" for note in set(found["note"][doubted])}
    doubted[doubted] = [casts_doubt[note] for note in found["note"][doubted]]
    if doubted.any():
        yield f"see the note on {doubted.sum():,} of the discoveries; {_example(found, doubted)}"


def _of_inflation(found: Findings) -> Iterator[str]:
    """Warn if p-values are small all along the genome, by more than chance allows."""
    inflated = {
        trait: own.inflation
        for trait, own in (found.by_trait or {"": found}).items()
        if "chromosome" in own
        and own.units_among(own.trusted) >= _FEWEST_FOR_INFLATION
        and own.inflation > max(_HIGH_INFLATION, own.inflation_by_chance[1])
    }
    if inflated:
        traits = sorted(inflated, key=inflated.__getitem__, reverse=True)
        size = f"{'up to ' * (len(traits) > 1)}{inflated[traits[0]]:,.2f}" + f" for {examples(traits, 8)}" * any(traits)
        yield (
            f"the inflation factor is {size}, so p-values are small all along the genome. A polygenic "
            "trait does that, but so do related samples, population structure and LD that does not fit the study"
        )


def _of_the_mhc(found: Findings) -> Iterator[str]:
    """Warn if the top discovery lies in the human MHC, where one signal shows in many genes."""
    chromosome, start, stop = _MHC
    settings = found.attributes["scan_settings"]
    for region in settings.get("exclude_region") or ():
        name, low, high = re.split("[:-]", region)[-3:]
        if name == chromosome and int(low) <= start and int(high) >= stop:
            return  # a gene that reaches into it has none of its variants
    follow = "add its lead variant to the conditions" if settings.get("condition") else "follow it up with --condition"
    leave = "exclude all of" if settings.get("exclude_region") else "leave it out with --exclude-region"
    for own in (found.by_trait or {"": found}).values():
        inside = (own["chromosome"] == chromosome) & (own["stop"] >= start) & (own["start"] <= stop)
        rejected = np.asarray(own.rejected.any(axis=1))
        if inside[top := own.best(rejected, 1)].any():
            count = int((rejected & inside).sum())
            yield (
                f"the top result, {own.names(top)[0]}, lies in the human MHC, as do {count:,} of the "
                f"{own.rejected.any(axis=1).sum():,} discoveries. LD there spans megabases, so one signal shows in "
                f"many genes; {follow}, or {leave} {chromosome}:{start}-{stop}"
            )
            return


def _example(found: Findings, among: np.ndarray) -> str:
    """Name the best row of `among` that has their commonest note, and give that note."""
    rows = found.best(among, found.count)
    notes = found["note"][rows].tolist()
    ((note, _),) = Counter(notes).most_common(1)
    return f"for instance {found.names(rows[[notes.index(note)]])[0]}: {note}"

"""The formats of genotypes, and reading a panel from any of them."""

import os
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome, species
from deeptail_storage.genotypes.bgen_files import BGEN
from deeptail_storage.genotypes.decoded import DecodedSource
from deeptail_storage.genotypes.filters import ALL, PASSED, codes_of, fails
from deeptail_storage.genotypes.panel import Format, Listing, Panel, Piece, by_chromosome
from deeptail_storage.genotypes.pgen import PGEN
from deeptail_storage.genotypes.plink import BED
from deeptail_storage.genotypes.source import spread
from deeptail_storage.genotypes.vcf import VCF
from deeptail_storage.genotypes.vcz import VCZ
from deeptail_storage.messages import Caution, count_of, examples
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import FilePath, Limits

FORMATS = {each.name: each for each in (BED, PGEN, BGEN, VCF, VCZ)}
_VARIANTS_FOR_SEX = 200


def read_panel(
    given: FilePath,
    argument: str,
    limits: Limits,
    chr_set: int | None = None,
    sample: FilePath | None = None,
    filters: str = PASSED,
) -> Panel:
    """Read the variants and the people of the genotype files that the user has `given`.

    `argument` is the keyword under which they were given. A format's own keyword asks for that format; under any other,
    the path decides. `chr_set` is the species' number of autosomes, if the user gave it, and `sample` is BGEN's file of
    samples. `filters` are the values of FILTER that let a variant through.
    """
    if not is_path(given) or not (sample is None or is_path(sample)):
        raise InputError(f"{argument}: genotypes stay in their files; give a path, as of a PLINK fileset without .bed")
    kind, source, paths = _find_files(os.fspath(given), argument)
    if sample is not None and kind is not BGEN:
        raise InputError(f"--sample: it names the people of a BGEN file, and {source} names its own; leave it out")
    samples = [None] if sample is None else by_chromosome(sample)
    if len(samples) not in (1, len(paths)):
        raise InputError(f"{sample}: it stands for {len(samples)} files and {source} for {len(paths)}; give one each")
    listings: list[Listing] = []
    for number, path in enumerate(paths):
        listings.append(kind.list_file(path, samples[number % len(samples)], limits))
        first, people = listings[0].people, listings[-1].people
        if not np.array_equal(people.ids, first.ids):
            raise InputError(
                f"{people.source}: its people differ from those of {first.source}; "
                "write every chromosome with the same people in the same order"
            )
        listings[-1].people = first
    if not any(listing.size for listing in listings):
        raise InputError(f"{source}: it holds no variant; check that it was written completely")
    return _join_listings(kind, source, [os.path.abspath(path) for path in paths], listings, chr_set, filters)


def _find_files(given: str, argument: str) -> tuple[Format, str, list[str]]:
    """Find the format, the name to use in messages, and the files that hold the genotypes."""
    given = given.rstrip("/") or given
    asked = [kind for kind in FORMATS.values() if kind.keyword == argument]
    named = [kind for kind in FORMATS.values() if given.endswith(kind.suffixes)]
    for kind in [*asked, *named, BED, PGEN]:
        suffix = kind.suffixes[0] * kind.is_fileset
        for source in [given, *[os.path.splitext(given)[0]] * (kind.is_fileset and kind in named)]:
            try:
                paths = [path + suffix for path in by_chromosome(source, suffix)]
            except InputError:
                continue
            if os.path.exists(paths[0]) and (kind.is_fileset or kind in (named or asked)):
                if asked and kind not in asked:
                    raise InputError(f"{paths[0]}: it is not what --{argument} takes; give it to --{kind.keyword}")
                return kind, source, paths
    if not asked and not named and os.path.exists(given):
        endings = ", ".join(kind.suffixes[0] for kind in FORMATS.values())
        raise InputError(f"{given}: its name does not tell its format; give a path that ends in one of {endings}, .bcf")
    kind = (asked or named or [BED])[0]
    suffix = kind.suffixes[0] * kind.is_fileset
    source = os.path.splitext(given)[0] if kind.is_fileset and kind in named else given
    remedy = f"give the path of a PLINK fileset without {suffix}" if suffix else "check the path"
    raise InputError(f"{by_chromosome(source, suffix)[0]}{suffix}: no such file; {remedy}")


def _join_listings(
    kind: Format, source: str, files: list[str], listings: Sequence[Listing], chr_set: int | None, filters: str
) -> Panel:
    """Join the listings of all files into one panel, and work out its chromosome numbering."""
    people, remarks = listings[0].people, list(dict.fromkeys(line for one in listings for line in one.remarks))
    pieces = [piece for listing in listings for piece in listing.pieces]
    *columns, _ = zip(*pieces, strict=True)
    whole = Piece(*map(pa.chunked_array, columns[:4]), *map(np.concatenate, columns[4:]))  # type: ignore[call-arg,arg-type]
    layout = {"bed_sizes": np.array([listing.size for listing in listings]), "is_male": people.sex == 1}
    if kind is not BED:
        layout["split_rows"] = np.flatnonzero(whole.is_split)
    if addresses := [listing.addresses for listing in listings if listing.addresses is not None]:
        layout["site_row"] = np.arange(len(whole.ids))
        layout["site_address"] = np.concatenate(addresses)[np.cumsum(~whole.is_split) - 1]
        layout["contigs"] = np.array(["\t".join(listing.contigs) for listing in listings], object)
    if splits := int(whole.is_split.sum()):
        remarks.append(f"  each alternative allele of a site is a variant of its own, which adds {splits:,}")
    pattern = source + kind.suffixes[1] if kind.is_fileset else source
    variant_file = listings[0].variant_file if len(listings) == 1 else pattern
    failed = _apply_filters(pieces, filters, variant_file, remarks)
    spellings = species.Spellings.of(whole.chromosome_text, stated=chr_set is not None)
    with kind.source(files, layout) as genotypes:
        on_x = spellings.rows("X" if "X" in spellings.names else (chr_set or genome.HUMAN_AUTOSOMES) + 1)
        on_x = on_x[~failed[on_x]]
        if isinstance(genotypes, DecodedSource) and on_x.size and not people.sex.any():
            people.sex = genotypes.sexes(spread(on_x, _VARIANTS_FOR_SEX))
            if males := int((people.sex == 1).sum()):
                remarks.append(f"  {count_of(males, 'person', 'people')} with one copy of X taken as male")
        numbering = species.panel_numbering(variant_file, spellings, whole.positions, genotypes, people.sex, chr_set)
    codes = np.array(list(map(numbering.code, spellings.texts)), np.int32)
    chromosomes = codes[spellings.indices]
    return Panel(
        source=source,
        variant_file=variant_file,
        format=kind,
        files=files,
        layout=layout | {"is_male": people.sex == 1},
        people=people,
        numbering=numbering,
        spellings=spellings,
        labels={genome.X: "X"} | dict(zip(codes.tolist(), map(numbering.label, spellings.texts), strict=True)),
        ids=whole.ids,
        alleles=(whole.first_text, whole.second_text),
        id_keys=whole.id_keys,
        chromosomes=chromosomes,
        places=genome.places(chromosomes, whole.positions),
        first=whole.first,
        second=whole.second,
        first_sorts_first=whole.first_sorts_first,
        failed=failed,
        remarks=remarks,
    )


def _apply_filters(pieces: Sequence[Piece], filters: str, path: str, remarks: list[str]) -> np.ndarray:
    """Mark the variants that the `filters` rule out, and add counts to `remarks`. Without a FILTER field all pass."""
    marks, dropped, kept, seen = [], Counter[str](), Counter[str](), set(PASSED.split(","))
    for piece in pieces:
        if (verdicts := piece.verdicts) is None:
            marks.append(np.zeros(len(piece.ids), bool))
            continue
        marks.append(fails(verdicts, filters))
        seen.update(*map(codes_of, verdicts.dictionary.to_pylist()))
        dropped.update(verdicts.filter(marks[-1]).to_pylist())
        kept.update(verdicts.filter(fails(verdicts, PASSED) & ~marks[-1]).to_pylist())
    failed = np.concatenate(marks)
    if failed.all():
        raise InputError(
            f"{path}: every variant fails FILTER, with {examples(dropped)}; to test them, list the verdicts to keep "
            "with --filters, or give --filters all"
        )
    for counts, fate in ((dropped, "left out unless --filters lists these"), (kept, "kept all the same")):
        if counts:
            commonest = examples(verdict for verdict, _ in counts.most_common())
            remarks.append(f"  {count_of(counts.total(), 'variant')} with a FILTER of {commonest}: {fate}")
    if filters != ALL and (unknown := sorted(set(filters.split(",")) - seen)):
        remarks.append(Caution(f"--filters: no variant of {path} has {examples(unknown)}; check the spelling"))
    return failed

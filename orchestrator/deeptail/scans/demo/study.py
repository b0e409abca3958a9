"""A synthetic study with planted genes, written as the files that a real study would bring."""

import filecmp
import gzip
import math
import shlex
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from bed_reader import create_bed
from scipy import special

from deeptail.scans.demo import exome as demo_exome
from deeptail.scans.genes.scan import Genes
from deeptail.scans.keywords import flag
from deeptail.scans.regions.scan import Regions
from deeptail_storage.errors import InputError
from deeptail_storage.runs.folders import folder_at

if TYPE_CHECKING:
    import xarray as xr

_PEOPLE = 500
_STUDY_SIZE = 200_000
_CHROMOSOMES = 22
_FOUNDERS = 12
# The number of causal variants in each planted gene, and the largest expected |z| that they give.
_PLANTED = ((1, 40), (3, 26), (8, 19), (1, 14), (4, 12), (2, 10), (8, 9.5), (1, 9))
_INPUTS = {"sumstats": "trait.glm.linear.gz", "ld_ref": "panel", "genes": "genes.gene.loc"}


@dataclass(frozen=True)
class DemoStudy:
    """The files of a synthetic study, and the genes that have an effect in it."""

    folder: Path
    planted: list[str]
    exome: bool = False

    @property
    def _keywords(self) -> dict[str, Any]:
        files, options = (demo_exome.INPUTS, demo_exome.OPTIONS) if self.exome else (_INPUTS, {})
        return {keyword: self.folder / name for keyword, name in files.items()} | options

    @property
    def scan(self) -> Genes | Regions:
        return (Regions if self.exome else Genes)(**self._keywords)

    @property
    def command(self) -> str:
        flags = (f"{flag(keyword)} {shlex.quote(str(value))}" for keyword, value in self._keywords.items())
        scan = "regions" if self.exome else "genes"
        return f"deeptail {scan} {' '.join(flags)} --out {shlex.quote(str(self.folder.parent))}"


def write_study(out: Path, genes: int, exome: bool = False) -> DemoStudy:
    """Write the study to ``out/study``, unless it is there already. The same `genes` give the same files."""
    folder = out / "study"
    other = InputError(f"{out}: it holds another run or study than the demo of {genes:,} genes; give another --out")
    folder_at(out).require_usable()
    if (out / "inputs.zarr").exists() and not folder.exists():
        raise other
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".study-") as scratch:
            written = Path(scratch) / "study"
            written.mkdir()
            planted = (demo_exome.write if exome else _write)(written, genes)
            (written / "planted.txt").write_text("".join(f"{name}\n" for name in planted))
            files = [path.name for path in written.iterdir()]
            if not folder.exists():
                written.rename(folder)
            elif filecmp.cmpfiles(written, folder, files, shallow=False)[0] != files:
                raise other
    except OSError as error:
        raise InputError(f"{out}: the study cannot be written here ({error.strerror}); give another --out") from None
    return DemoStudy(folder, planted, exome)


def verdict(study: DemoStudy, results: "xr.Dataset") -> Iterator[str]:
    """Yield the lines that say which planted genes the first procedure found."""
    procedure = str(results["procedure"].values[0])
    rejected = set(results["unit"].values[results["rejected"].sel(procedure=procedure).values])
    log10_p = results["log10_p"].to_series().groupby(results["unit"].values).min()
    found = rejected.intersection(study.planted)
    yield (
        f"Found {len(found)} of the {len(study.planted)} planted genes, and {len(rejected - found)} of the "
        f"{len(log10_p) - len(study.planted):,} others ({procedure}):"
    )
    for name in study.planted:
        yield f"  {name}  p = {_power_of_ten(log10_p[name], 1):<9} {'found' if name in found else 'missed'}"


def _write(folder: Path, genes: int) -> list[str]:
    """Write a panel, summary statistics and gene locations, and return the planted genes."""
    rng = np.random.default_rng(genes)
    sizes = np.clip(rng.lognormal(3.1, 0.7, genes), 3, 150).astype(int)
    effects = dict(zip(rng.choice(genes, len(_PLANTED), replace=False).tolist(), _PLANTED, strict=True))
    names = [f"GENE{gene + 1:0{len(str(genes))}d}" for gene in range(genes)]
    chromosomes = 1 + np.arange(genes) * _CHROMOSOMES // genes
    starts = 100_000 + 400_000 * (np.arange(genes) - np.searchsorted(chromosomes, chromosomes))
    positions = np.concatenate(
        [start + np.cumsum(rng.integers(200, 2000, size)) for start, size in zip(starts, sizes, strict=True)]
    )
    ends = np.cumsum(sizes)
    alleles = np.array(["AG", "GA", "CT", "TC", "AC", "GT", "AT", "CG"])[rng.integers(0, 8, ends[-1])].tolist()
    properties = {
        "iid": [f"person{person + 1}" for person in range(_PEOPLE)],
        "chromosome": np.repeat(chromosomes, sizes).astype(str),
        "sid": [f"rs{1000 + variant}" for variant in range(ends[-1])],
        "bp_position": positions,
        "allele_1": [pair[0] for pair in alleles],
        "allele_2": [pair[1] for pair in alleles],
    }
    with (
        create_bed(folder / "panel.bed", _PEOPLE, int(ends[-1]), properties) as bed,
        gzip.GzipFile(folder / "trait.glm.linear.gz", "wb", compresslevel=1, mtime=0) as sumstats,
    ):
        sumstats.write(b"#CHROM\tPOS\tID\tREF\tALT\tA1\tTEST\tOBS_CT\tBETA\tSE\tT_STAT\tP\n")
        for gene, size in enumerate(sizes):
            dosages = _dosages(rng, size)
            z = _z_scores(rng, dosages, *effects.get(gene, (0, 0)))
            errors = 1 / (dosages.std(axis=1) * math.sqrt(_STUDY_SIZE))
            log10_p = (special.log_ndtr(-np.abs(z)) + math.log(2)) / math.log(10)
            lines = []
            # As in a real study, the tested allele is often not the panel's first.
            for j, swap in enumerate(rng.integers(0, 2, size).tolist()):
                bed.write(dosages[j])
                variant, score = ends[gene] - size + j, z[j] * (1 - 2 * swap)
                pair = alleles[variant]
                lines.append(
                    f"{chromosomes[gene]}\t{positions[variant]}\trs{1000 + variant}\t{pair[1]}\t{pair[0]}\t{pair[swap]}"
                    f"\tADD\t{_STUDY_SIZE}\t{score * errors[j]:.6g}\t{errors[j]:.6g}\t{score:.6g}"
                    f"\t{_power_of_ten(log10_p[j], 5)}\n"
                )
            sumstats.write("".join(lines).encode())
    locations = zip(names, chromosomes, starts, positions[ends - 1], strict=True)
    (folder / "genes.gene.loc").write_text("".join("\t".join(map(str, row)) + "\n" for row in locations))
    return [names[gene] for gene in effects]


def _dosages(rng: np.random.Generator, size: int) -> np.ndarray:
    """Simulate dosages of variants by people. Haplotypes are mosaics of a few founders, so LD comes in blocks."""
    # Founders lie on a line of descent, and a variant marks a run of them, as a mutation marks a clade.
    length = rng.integers(1, _FOUNDERS // 2 + 1, (size, 1))
    offset = rng.integers(0, _FOUNDERS, (size, 1)) // length * length
    founders = (np.arange(_FOUNDERS) - offset) % _FOUNDERS < length
    hotspots = np.where(rng.random((size, 1)) < 0.06, 0.4, 0.004)
    switches = rng.random((size, 2 * _PEOPLE)) < hotspots
    last_switch = np.maximum.accumulate(switches * np.arange(size)[:, None], axis=0)
    choices = np.minimum(rng.integers(0, _FOUNDERS, switches.shape), rng.integers(0, 2 * _FOUNDERS, switches.shape))
    haplotypes = np.take_along_axis(founders, np.take_along_axis(choices, last_switch, axis=0), axis=1)
    haplotypes ^= rng.random(haplotypes.shape) < 0.003 * (rng.random((size, 1)) < 0.5)
    return haplotypes[:, ::2].astype(np.int8) + haplotypes[:, 1::2]


def _z_scores(rng: np.random.Generator, dosages: np.ndarray, causal: int, strength: float) -> np.ndarray:
    """A draw from N(R·effects, R), where R is the correlation of the dosages."""
    factor = dosages - dosages.mean(axis=1, keepdims=True)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    z = (factor * rng.standard_normal(_PEOPLE)).sum(axis=1)
    if causal:
        expected = (factor * factor[rng.choice(len(factor), causal)].sum(axis=0)).sum(axis=1)
        z += strength * expected / np.abs(expected).max()
    return z


def _power_of_ten(log10: float, decimals: int) -> str:
    """Write a number from its logarithm, such as 3.2e-1204, which no float can hold."""
    if not math.isfinite(log10):
        return "unknown"
    mantissa, carry = f"{10 ** (log10 % 1):.{decimals}e}".split("e")
    return f"{mantissa}e{math.floor(log10) + int(carry)}"

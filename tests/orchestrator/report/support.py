"""Results made up from p-values, for cases that no quick run gives, and a reader of the report's HTML."""

import math
from collections import defaultdict
from html.parser import HTMLParser

import numpy as np
import xarray as xr

from deeptail.engine.procedures import PROCEDURES
from deeptail.engine.settings import Settings

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x^$", "a\tb", '"><img src=x onerror=alert(1)>', "{{7*7}}&amp;"]
SHOWN = [name.replace("\t", "\\t") for name in HOSTILE]

_SETTINGS = {
    "genes": {"test": "aspu", "powers": ["1", "inf"], "window": 10.0, "maf": 0.01},
    "compare": {"test": "ks", "alternative": "two-sided", "case": "tumour", "control": "normal"},
    "gsea": {"alternative": "two-sided", "min_size": 15, "max_size": 500},
    "mapping": {},
}


def made_up(log10_p, scan="genes", procedures=("bonferroni", "bh"), attributes=None, **given):
    """`given` replaces variables; `unsettled` is a mask of rows."""
    log10_p = np.array(log10_p, float)
    count, rng = len(log10_p), np.random.default_rng(0)

    def text(name, default):
        return np.array(np.broadcast_to(np.array(given.pop(name, default), object), count))

    status, unsettled = text("status", "ok"), np.asarray(given.pop("unsettled", np.zeros(count, bool)))
    log10_p[np.isin(status, ["skipped", "failed", "pending"])] = np.nan
    entering = np.where(np.isin(status, ["ok", "bound", "skipped"]), log10_p, 0)
    adjusted = np.stack([PROCEDURES[name].adjust(entering * math.log(10)) for name in procedures], 1) / math.log(10)
    rejected = adjusted <= math.log10(0.05)
    doubt = np.broadcast_to((unsettled | np.isin(status, ["failed", "pending"]))[:, None], rejected.shape)
    names = given.pop("hypothesis", None) or [f"G{i}" for i in range(count)]
    single = {
        "size": rng.integers(1, 200, count),
        "log10_p": log10_p,
        "log10_p_low": np.where(status == "bound", -np.inf, log10_p - 0.04),
        "log10_p_high": np.minimum(log10_p + 0.04, 0),
        "estimator": text("estimator", np.array(["mc", "imp"], object)[(log10_p < -2).astype(int)]),
        "draws": np.where(log10_p < -2, 10 ** rng.uniform(3.9, 6, count), 1000).astype(int),
        "status": status,
        "note": text("note", ""),
    }
    if scan == "genes":
        chromosome = rng.integers(0, 23, count)
        start = given.pop("start", rng.integers(1, 250_000_000 - 9_000_000 * chromosome))
        labels = np.array([*map(str, range(1, 23)), "X"], object)
        single |= {"chromosome": text("chromosome", labels[chromosome]), "start": start, "stop": np.add(start, 20_000)}
    elif scan != "mapping":
        signed = rng.choice([-1, 1], count) * np.sqrt(-log10_p) * rng.uniform(0.5, 1.5, count)
        single["effect" if scan == "compare" else "nes"] = signed
    single |= {name: np.array(values) for name, values in given.items()}
    paired = {
        "log10_p_adjusted": adjusted,
        "rejected": rejected,
        "rejection_probability": np.where(doubt, 0.3 + 0.4 * rejected, rejected),
        "settled": ~doubt,
    }
    return xr.Dataset(
        {name: ("hypothesis", values) for name, values in single.items()}
        | {name: (("hypothesis", "procedure"), values) for name, values in paired.items()},
        {"hypothesis": np.array(names, object), "procedure": np.array(procedures, object)},
        Settings(procedures=tuple(procedures)).to_json()
        | {"scan": scan, "scan_settings": _SETTINGS[scan], "provisional": False, "stopped": None, "rounds": 3}
        | {"number_of_tests": int(np.sum(status != "skipped")), "versions": {"deeptail": "0"}}
        | {"sources": {}, "log": [], "warnings": []}
        | (attributes or {}),
    )


def nulls(count, seed=0):
    return np.log10(np.random.default_rng(seed).uniform(size=count))


def of_every_status(scan="genes"):
    """3,000 rows: 40 of each status other than ok, 30 unsettled, and p down to 1e-2000."""
    log10_p, status = nulls(3000), np.full(3000, "ok", object)
    log10_p[:40] = -np.geomspace(2000, 4, 40)
    status[100:300] = np.repeat(["bound", "unreliable", "failed", "pending", "skipped"], 40)
    log10_p[100:180] = -np.tile(np.linspace(3, 8, 40), 2)
    log10_p[140] = -3000
    log10_p[40:70] = np.linspace(-3.1, -2.6, 30)
    note = np.where(np.isin(status, ["ok", "bound", "pending"]), "", "why it is " + status)
    attributes = {"provisional": True, "stopped": "ran out of time", "warnings": ["the panel is small"]}
    unsettled = (np.arange(3000) >= 40) & (np.arange(3000) < 70)
    return made_up(log10_p, scan, attributes=attributes, status=status, note=note, unsettled=unsettled)


class Page(HTMLParser):
    """`text` holds the text within each element that has an id, and `rows` the main table's rows by heading."""

    def __init__(self, path):
        super().__init__()
        self.tags, self._open, self._texts, self._cells = [], [], defaultdict(list), []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = {name: " ".join("".join(parts).split()) for name, parts in self._texts.items()}
        self.rows = [dict(zip(self._cells[0], row, strict=True)) for row in self._cells[1:]]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag not in ("meta", "link", "input"):
            self._open.append((tag, dict(attrs).get("id")))
        if ("section", "results") not in self._open:
            return
        if tag == "tr":
            self._cells.append([])
        elif tag in ("td", "th"):
            self._cells[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        for tag, name in self._open:
            if name:
                self._texts[name].append(data)
            if tag in ("td", "th") and ("section", "results") in self._open:
                self._cells[-1][-1] += data

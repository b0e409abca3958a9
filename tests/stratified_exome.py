"""A simulated exome of three ancestries, which differ in their allele frequencies and in their traits."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

SHARES = (0.7, 0.2, 0.1)


def people_table(people, rng):
    """Age goes with ancestry. `risk` has a spread of 1.4: strong, as a logit or as the mean of a trait."""
    ancestry = rng.choice(3, people, p=SHARES)
    age = rng.standard_normal(people) + 0.4 * ancestry
    table = pd.DataFrame({"ancestry": ancestry, "age": age, "risk": 1.1 * age + np.array([0, -1, 1])[ancestry]})
    return table.set_index(pd.Index([f"p{i}" for i in range(people)], name="IID"))


def cases(logits, share, rng):
    shift = optimize.brentq(lambda shift: special.expit(logits + shift).mean() - share, -30, 30)
    return 1.0 * (rng.random(len(logits)) < special.expit(logits + shift))


def gene(ancestry, rng, size, most_copies):
    """People by variants. Each variant favours an ancestry, and one in six arose on an earlier one's haplotypes."""
    people, counts, columns = len(ancestry), np.arange(1, most_copies + 1), []
    homes = [np.flatnonzero(np.tile(ancestry, 2) == home) for home in range(3)]
    for copies in rng.choice(counts, size, p=counts**-1.5 / (counts**-1.5).sum()):
        if columns and rng.random() < 1 / 6:
            columns.append(rng.permutation(columns[rng.integers(len(columns))])[:copies])
        else:
            each = rng.multinomial(copies, rng.dirichlet(SHARES))
            columns.append(np.hstack([rng.choice(home, n, replace=False) for home, n in zip(homes, each, strict=True)]))
    cells = np.hstack(columns) % people, np.arange(size).repeat([len(column) for column in columns])
    return sparse.csc_array((np.ones(len(cells[0])), cells), (people, size))


def write_genes(prefix, genes):
    """Writes a PLINK fileset, and gives the sets."""
    sets, people = {}, genes[0].shape[0]
    with open(f"{prefix}.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for number, x in enumerate(genes):
            rows, calls = np.full((x.shape[1], (people + 3) // 4), 0xFF, np.uint8), x.tocoo()
            cleared = np.where(calls.data == 1, 1, 3) << 2 * (calls.row % 4)
            np.bitwise_and.at(rows, (calls.col, calls.row // 4), ~cleared.astype(np.uint8))
            rows[:, -1] &= 0xFF >> 2 * (-people % 4)
            bed.write(rows.tobytes())
            sets[f"G{number:05}"] = [f"g{number}v{j}" for j in range(x.shape[1])]
    names = [name for members in sets.values() for name in members]
    prefix.with_suffix(".bim").write_text("".join(f"1 {name} 0 {j + 1} A G\n" for j, name in enumerate(names)))
    prefix.with_suffix(".fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(people)))
    return sets

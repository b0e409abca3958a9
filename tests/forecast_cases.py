"""Genes and traits for which the forecast of the normal law's error is set beside the permutation null."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal, sparse, special

import deeptail as dt
from deeptail_estimators.gaussian.normal_scores import normal_scores
from deeptail_estimators.regression.fitting import NullFit
from deeptail_estimators.regression.normal_error import NormalError

TRAITS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "log-normal": lambda rng, n: rng.lognormal(0, rng.uniform(0.2, 1), n),
    "heavy-tailed": lambda rng, n: rng.standard_t(rng.uniform(4, 10), n),
    "counts": lambda rng, n: 2.0 * rng.poisson(rng.uniform(0.3, 3), n),
    "balanced": lambda rng, n: np.zeros(n),
    "few cases": lambda rng, n: np.full(n, rng.uniform(-4, -1.5)),
    "covariate": lambda rng, n: rng.uniform(-4.5, -1) + 1.5 * rng.standard_normal(n),
    "strata": lambda rng, n: rng.uniform(-4.5, -2) + 2.0 * (np.arange(n) % 3 == 0),
}
# For these the function gives each person's logit.
BINARY = ("balanced", "few cases", "covariate", "strata")


def genotypes(rng, frequencies, linkage):
    """Each haplotype is a chain of normal variables, cut at the `frequencies` (people by variants)."""
    noise = rng.standard_normal((2, *frequencies.shape))
    noise[:, :, 1:] *= math.sqrt(1 - linkage**2)
    return (signal.lfilter([1], [1, -linkage], noise) < special.ndtri(frequencies)).sum(axis=0).astype(float)


class Study(NamedTuple):
    name: str
    test: str
    level: float
    x: np.ndarray
    weights: np.ndarray
    y: np.ndarray
    means: np.ndarray | None
    strata: np.ndarray

    def model(self):
        """The residuals, the variances and the basis, with the strata as covariates."""
        design = np.eye(self.strata.max() + 1)[self.strata]
        if self.means is None:
            residual = self.y - self.y.mean()
            return residual / residual.std(ddof=1), np.ones(len(self.y)), np.linalg.qr(design)[0]
        roots = np.sqrt(self.means * (1 - self.means))[:, None]
        return self.y - self.means, roots[:, 0] ** 2, roots * np.linalg.qr(roots * design)[0]

    def arguments(self):
        """Of `NormalError.of_variants`."""
        _, variances, basis = self.model()
        counts = np.column_stack([(self.x == copies).sum(axis=0) for copies in range(3)])
        covariance = (self.x.T * variances) @ self.x - (self.x.T @ basis) @ (basis.T @ self.x)
        return counts, covariance, self.weights[None], self.test

    def normal_error(self):
        fit = NullFit(*self.model(), self.y, 1.0, self.strata, False, None, None)
        return NormalError(fit, binary=self.means is not None)

    def forecast(self):
        """At a statistic whose normal p-value is `level`."""
        return self.normal_error().of_variants(*self.arguments(), None, self.level)

    def errors(self, rng, precision=0.05):
        """Arrange the trait so that the normal p-value is near `level`, or give None if it cannot be.

        Gives the forecast at those scores, ln of the permutation p-value over the normal one, and its standard error.
        """
        covariance = self.arguments()[1]
        mix = rng.standard_normal(len(self.weights)) * (self.test != "linear") + (self.test != "quadratic")
        pull = self.x @ (self.weights * mix)
        pull, noise = (pull - pull.mean()) / pull.std(), rng.logistic(size=len(pull))
        noise += 0 if self.means is None else special.logit(self.means)
        y, low, high, places = self.y.copy(), 0.0, 3.0, np.lexsort((self.y, self.strata))
        for _ in range(16):
            y[np.lexsort((noise + (low + high) / 2 * pull, self.strata))] = self.y[places]
            scores = self.x.T @ ((y - y.mean()) / y.std(ddof=1) if self.means is None else y - self.means)
            normal = dt.estimate(normal_scores(scores, covariance, self.weights, self.test), precision=0.03)
            if abs(gap := normal.log10_p - math.log10(self.level)) < 0.15:
                break
            low, high = ((low + high) / 2, high) if gap > 0 else (low, (low + high) / 2)
        if abs(gap) > 0.7:
            return None
        x, means = sparse.csr_array(self.x * self.weights), self.means if self.name == "covariate" else None
        found = dt.estimate(dt.Association(x, y, test=self.test, strata=self.strata, means=means), precision=precision)
        forecast = self._replace(y=y).normal_error().of_variants(*self.arguments(), scores)
        se = math.hypot(found.log10_p_se, normal.log10_p_se)
        return forecast, (found.log10_p - normal.log10_p) * math.log(10), se * math.log(10)


def studies(seed, most_people=10_000):
    """Without end. Allele counts run from a handful to a third of the people."""
    rng = np.random.default_rng(seed)
    while True:
        name, people = rng.choice(list(TRAITS)), round(math.exp(rng.uniform(math.log(100), math.log(most_people))))
        strata = (np.arange(people) % 3 == 0) * int(name == "strata")
        y, means = TRAITS[name](rng, people), None
        if name in BINARY:
            logits, y = y, 1.0 * (rng.random(people) < special.expit(y))
            if (cases := np.bincount(strata, y)).min() < 5:
                continue
            for _ in range(20):
                means = special.expit(logits)
                logits += np.clip(
                    (cases - np.bincount(strata, means)) / np.bincount(strata, means * (1 - means)), -1, 1
                )[strata]
        size, usual = rng.choice([1, 3, 8, 20, 40]), rng.uniform(math.log(3 / people), math.log(0.3))
        frequencies = np.exp(usual + rng.uniform(0, 1.5) * rng.standard_normal(size) + rng.normal(0, 0.7, (2, size)))
        x = genotypes(rng, np.minimum(frequencies, 0.45)[strata], rng.choice([0, 0.8, 0.98]))
        if (x := x[:, x.std(axis=0) > 0]).size:
            weights = [np.ones(x.shape[1]), 1 / x.std(axis=0), (1 - x.mean(axis=0) / 2) ** 24][rng.integers(3)]
            test, level = rng.choice(["linear", "quadratic", "skato"]), rng.choice([1e-4, 2.5e-6])
            yield Study(str(name), str(test), float(level), x, weights, y, means, strata)

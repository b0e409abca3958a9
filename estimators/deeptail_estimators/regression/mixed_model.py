"""A mixed model of a trait on kinship: whether it is needed, the heritability, and an offset for each chromosome.

A quantitative trait is fitted by REML, and a binary one by penalised quasi-likelihood (PQL), which repeats the same
steps on a working response. The random vectors come from a fixed seed, so the fit depends on its inputs alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from deeptail_estimators.regression.kinship import Kinship, Product, Whitened
from deeptail_estimators.regression.score_variance import (
    CLOSE,
    Approximation,
    Calibration,
    approximate_shares,
    fit_factors,
    rare_variants,
)

_NULL_DRAWS, _TRACE_DRAWS = 199, 24
_RARE_SAMPLE, _COMMON_SAMPLE = 12, 24  # for each chromosome
# The kinship's variance over the error's, or in squared log odds. The first is a heritability of 0.95.
_MAX_STRENGTH, _MAX_BINARY_STRENGTH = 19.0, 5.0


class Trait(NamedTuple):
    """A trait `y`, and an orthonormal `design` that spans the constant.

    The errors of a quantitative trait may have unequal `variances`, known up to a constant. A binary one is 0 or 1.
    """

    y: np.ndarray
    design: np.ndarray
    binary: bool
    variances: np.ndarray | None = None

    def working(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse standard deviations of the errors, and the response times those, at this linear predictor."""
        if not self.binary:
            roots = np.ones(len(self.y)) if self.variances is None else np.sqrt(self.variances.mean() / self.variances)
            return roots, roots * (self.y - self.y.mean())
        roots = np.sqrt(np.maximum(special.expit(linear) * special.expit(-linear), 1e-9))
        return roots, roots * linear + (self.y - special.expit(linear)) / roots


class Evidence(NamedTuple):
    """The score test of whether related people have similar residuals."""

    p: float  # at least 0.005
    inflation: float  # by how much the scores of common variants vary more than if nobody were related

    @property
    def is_enough(self) -> bool:
        """Less is asked where much is at stake, as in a small cohort of large families."""
        return self.p <= 0.01 or (self.p <= 0.1 and self.inflation > 0.05)


class MixedModel(NamedTuple):
    heritability: float  # of a binary trait, on the logistic scale of liability, where PQL errs low
    # The prediction from outside each fold of the kinship and, last, from all of it; in the units of y, or log odds.
    offsets: np.ndarray
    calibration: Calibration


def score_test(trait: Trait, kinship: Kinship, without: int | None = None) -> Evidence:
    """Compare the sum of K_ij r_i r_j over pairs of people with that of traits made up without regard to kinship.

    Those are shuffled residuals, or cases drawn by their fitted risks, so no shape of the trait is assumed. The fold
    `without` is left out of K.
    """
    rng, linear = np.random.default_rng(0), _fit_without_kinship(trait, kinship)
    roots, response = trait.working(linear)
    model = Whitened(kinship, trait.design, roots)
    residual, basis = model.project(response), model.basis
    image = model.roots * kinship.times_once(model.roots * basis)
    diagonal = roots**2 * kinship.diagonal - ((2 * image - basis @ (basis.T @ image)) * basis).sum(axis=1)

    def statistics(rows: np.ndarray) -> np.ndarray:
        columns = model.project(rows.T)
        scaled = model.roots * columns
        images = kinship.times_once(scaled) if without is None else kinship.times(scaled, without)
        pairs = (scaled * images).sum(axis=0) - diagonal @ columns**2
        return pairs / np.maximum(roots**2 @ columns**2, 1e-300)

    def made_up(count: int) -> np.ndarray:
        if not trait.binary:
            return rng.permuted(np.tile(residual, (count, 1)), axis=1)
        risks = special.expit(linear)
        return ((rng.random((count, len(risks))) < risks) - risks) / roots

    observed, batches = statistics(residual[None])[0], np.array_split(np.arange(_NULL_DRAWS), 4)
    null = np.concatenate([statistics(made_up(len(batch))) for batch in batches])
    return Evidence(float(1 + (null >= observed - 1e-6).sum()) / (1 + _NULL_DRAWS), float(observed - null.mean()))


def fit_mixed_model(trait: Trait, kinship: Kinship) -> MixedModel:
    """Fit the model. The covariates are to be fitted again beside each offset, with weights if the variances differ."""
    rng, linear, strength = np.random.default_rng(0), _fit_without_kinship(trait, kinship), 0.0
    signs = rng.choice([-1.0, 1.0], (len(linear), _TRACE_DRAWS))
    for _ in range(12 if trait.binary else 1):
        roots, response = trait.working(linear)
        model = Whitened(kinship, trait.design, roots)
        before, strength = strength, _reml_strength(model, response, signs, trait.binary)
        if trait.binary:
            linear = _predict(trait, kinship, strength, linear, None, None)[0]
        if abs(strength - before) <= 0.02 * strength:
            break
    roots, response = trait.working(linear)
    model = Whitened(kinship, trait.design, roots)
    approximation = Approximation(model, strength, rng)
    folds, share = [*range(kinship.folds), None], max(8 // (kinship.folds + 1), 1)
    cores = [approximation.core(Whitened(kinship, trait.design, roots, fold)) for fold in folds]
    calibration = approximation.calibration(cores)
    offsets, scales, rare, common = [], [], list[np.ndarray](), list[np.ndarray]()
    for row, fold in enumerate(folds):
        guess = approximation.product(cores[row])
        _, offset, own, scale = _predict(trait, kinship, strength, linear, fold, guess)
        made_up, real = rare_variants(approximation.relatives, _RARE_SAMPLE * share, rng), kinship.variants_of(fold)
        real = real[np.linspace(0, len(real) - 1, min(_COMMON_SAMPLE * share, len(real))).astype(int)]
        for found, sample in ((rare, made_up), (common, real.T)):
            found.append(_log_shares(sample, own, strength, calibration, row, guess))
        offsets.append(offset)
        scales.append(scale)
    factors = np.stack([fit_factors(rare), fit_factors(common if any(map(np.size, common)) else rare)], axis=1)
    residual = model.solve(strength, response[:, None], guess)[:, 0]
    residual /= 1 if trait.binary else np.sqrt(response @ residual / model.freedom)
    left = _resemblance_left(model, residual, signs, model.solve(strength, signs, guess, 1e-2), approximation.relatives)
    factors[:, :, 0] += np.log(np.array(scales) * left)[:, None]
    if (alone := _fold_that_explains_all(trait, kinship)) is not None:
        # Its prediction from the others would be noise. The slope −1 makes every ratio of variances 1.
        offsets[alone], factors[alone] = np.zeros(len(linear)), (0, -1, -1e9, 1e9)
    heritability = strength / (strength + (np.pi**2 / 3 if trait.binary else 1))
    return MixedModel(heritability, np.array(offsets, np.float32), calibration._replace(kin_factors=factors))


def _fold_that_explains_all(trait: Trait, kinship: Kinship) -> int | None:
    """The fold without which kinship does not explain the trait, as when unrelated people have a strong locus."""
    if kinship.folds < 2:
        return None
    roots, response = trait.working(_fit_without_kinship(trait, kinship))
    residual = (roots * Whitened(kinship, trait.design, roots).project(response))[:, None]
    fold = int(np.argmin([np.vdot(residual, kinship.times(residual, fold)) for fold in range(kinship.folds)]))
    return fold if score_test(trait, kinship, fold).p > 0.1 else None


def _fit_without_kinship(trait: Trait, kinship: Kinship) -> np.ndarray:
    """The fitted log odds of a binary trait. A quantitative one needs no start."""
    if not trait.binary:
        return np.zeros(len(trait.y))
    return _predict(trait, kinship, 0, np.full(len(trait.y), special.logit(trait.y.mean())), None, None)[0]


def _predict(
    trait: Trait, kinship: Kinship, strength: float, linear: np.ndarray, without: int | None, guess: Product | None
) -> tuple[np.ndarray, np.ndarray, Whitened, float]:
    """The linear predictor, its genetic part, the whitened kinship, and the error's variance over the residuals'."""
    for _ in range(30):
        roots, response = trait.working(linear)
        model = Whitened(kinship, trait.design, roots, without)
        residual = model.solve(strength, response[:, None], guess)[:, 0] if strength else model.project(response)
        step = (response - residual) / roots - linear
        # Newton's steps are bounded, and people whose risk goes to 0 need not arrive there.
        linear = linear + np.clip(step, -2, 2)
        if not trait.binary or np.abs(step * roots).max() < 3e-3:
            break
    offset = strength * kinship.times((roots * residual)[:, None], without)[:, 0] if strength else np.zeros(len(roots))
    return (
        linear,
        offset,
        model,
        1.0 if trait.binary else float(model.project(response) @ residual / (residual @ residual)),
    )


def _reml_strength(model: Whitened, response: np.ndarray, signs: np.ndarray, binary: bool) -> float:
    """The kinship's variance, over the error's, at which the restricted likelihood is greatest."""
    nodes, weights = model.spectra(np.column_stack([response, signs]))
    # Scaled to the known trace, random vectors lose most of their error in the log determinant.
    basis, roots = model.basis, model.roots
    trace = roots[:, 0] ** 2 @ model.kinship.diagonal - (roots * basis * model.kinship.times(roots * basis)).sum()
    density = weights[1:] * model.freedom / weights[1:].sum()
    centred = nodes[1:] - (density * nodes[1:]).sum() / model.freedom
    bounded = np.tanh(centred / max(trace / model.freedom, 1e-12))
    bounded -= (density * bounded).sum() / model.freedom
    density *= 1 + bounded * (trace - (density * nodes[1:]).sum()) / max((density * bounded * centred).sum(), 1e-9)

    def deviance(strength: float) -> float:
        squares = weights[0] @ (1 / (1 + strength * nodes[0]))
        return (density * np.log1p(strength * nodes[1:])).sum() + (
            squares if binary else model.freedom * np.log(squares)
        )

    # The covariance must stay positive definite though a thresholded kinship is not.
    most = min(_MAX_BINARY_STRENGTH if binary else _MAX_STRENGTH, 0.8 / max(-nodes.min(), 1e-9))
    found = optimize.minimize_scalar(lambda h: deviance(h / (1 - h)), bounds=(0, most / (1 + most)), method="bounded")
    return float(found.x / (1 - found.x))


def _log_shares(
    sample: np.ndarray, model: Whitened, strength: float, calibration: Calibration, row: int, guess: Product
) -> np.ndarray:
    """The logs of the approximate and of the exact x'Px / x'x, for the columns x of `sample` off the design."""
    x = model.project(model.roots * sample)
    kept = (x**2).sum(axis=0) > 1e-6 * ((model.roots * sample) ** 2).sum(axis=0)
    if not kept.any():
        return np.zeros((2, 0))
    x = x[:, kept]
    exact = (x * model.solve(strength, x, guess, tolerance=1e-2)).sum(axis=0) / (x**2).sum(axis=0)
    return np.log([approximate_shares(calibration, row, sample.T[kept] * calibration.kin_roots), exact])


def _resemblance_left(
    model: Whitened, residual: np.ndarray, signs: np.ndarray, images: np.ndarray, relatives: sparse.csr_array
) -> float:
    """The factor by which scores vary more than x'Px because close relatives are more alike than the model has it.

    That happens if they share a home, or if the kinship's variants tag only a part of the heritability. With the
    kinship S of close relatives, r'Sr is compared with the trace of SP. The `images` are P times the `signs`.
    An excess within two standard errors is ignored.
    """
    close = relatives * (relatives > CLOSE)
    close = sparse.csr_array(close + close.T + sparse.eye_array(len(residual)))
    if (
        pairs := (close.data**2).sum() / len(residual) - 1
    ) > 2:  # in large families the close pairs decide the fit anyway
        return 1.0
    residual = model.roots[:, 0] * residual
    expected = (model.roots * signs * (close @ (model.roots * images))).sum() / signs.shape[1]
    factor = float(residual @ (close @ residual) / expected)
    return factor if factor > 1 + 2 * np.sqrt(2 * pairs / len(residual)) else 1.0

"""The joint score against draws and integrals that share no code with it."""

import itertools
import time
import warnings

import numpy as np
from scipy import integrate, special, stats

from bcell import BoundaryWarning, BoxCoxElliptical, datasets, families
from bcell._distributions.rowwise.laws import RowLaws

DRAWS = 100_000
LEVELS = np.array([0.001, 0.05, 0.5])


def power_radius(beta):
    return lambda rng, n, p: (2 * rng.gamma(p / (2 * beta), size=n)) ** (0.5 / beta)


def mixed_radius(spread):
    return lambda rng, n, p: np.sqrt(rng.chisquare(p, n)) * spread(rng, n)


RADII = {
    families.Normal(): power_radius(1),
    families.StudentT(4): mixed_radius(lambda rng, n: np.sqrt(4 / rng.chisquare(4, n))),
    families.StudentT(0.6): mixed_radius(lambda rng, n: np.sqrt(0.6 / rng.chisquare(0.6, n))),
    families.Slash(2): mixed_radius(lambda rng, n: rng.random(n) ** -0.5),
    families.PowerExponential(0.4): power_radius(0.4),
    families.PowerExponential(10): power_radius(10),
    families.ContaminatedNormal(0.1, 25): mixed_radius(
        lambda rng, n: 1 + 4 * (rng.random(n) < 0.1)
    ),
}
# The powers, their common correlation, whether the centre is on the walls, and whether each row
# has its own scale.
SETTINGS = {
    "one response": ([-1], 0, False, True),
    "two responses": ([-1, 0.5], 0.5, False, False),
    "ridge": ([-1, 2], 0.5, True, False),
    "corner": ([1, 2], -0.995, True, False),
    "a scale for each row": ([-1, 0, 1.5], 0.6, False, True),
    "twelve responses": ([0.8, -0.4, 0.3] * 4, 0.4, False, False),
}


def draws(family, setting, n, rng):
    """Return laws, and a draw from each by rejection."""
    lmbda, rho, ridge, varying = np.array(setting[0], float), *setting[1:]
    p = len(lmbda)
    corr, centre = rho + (1 - rho) * np.eye(p), -1 / lmbda if ridge else np.zeros(p)
    scale = 0.7 * np.exp(varying * rng.uniform(-1, 1, (n, p)) - family.log_scale(p))
    w, todo = np.empty((n, p)), np.arange(n)
    while len(todo):
        z = rng.standard_normal((len(todo), p))
        z *= (RADII[family](rng, len(todo), p) / np.linalg.norm(z, axis=1))[:, None]
        w[todo] = centre + scale[todo] * (z @ np.linalg.cholesky(corr).T)
        todo = todo[(1 + lmbda * w[todo] <= 0).any(axis=1)]
    # With heavy tails a draw need not be a float, so each is taken as its row's unit.
    logs = np.divide(np.log1p(lmbda * w), lmbda, out=w, where=lmbda != 0)
    return RowLaws(-logs, lmbda, centre, scale, corr, family), np.ones((n, p))


def uniformity():
    rng, gaps, tests, shares = np.random.default_rng(0), [], [], []
    for family, setting in itertools.product(RADII, SETTINGS.values()):
        laws, y = draws(family, setting, DRAWS, rng)
        pvalues = np.exp(laws.joint_scores(y)[2])
        gap, test = stats.kstest(pvalues, "uniform")[:2]
        gaps.append(gap)
        tests.append(test)
        shares.append((pvalues[:, None] < LEVELS).mean(axis=0))
    print(f"{len(gaps)} laws of {DRAWS} draws. Largest Kolmogorov distance {max(gaps):.4f};")
    print(f"their tests' own p-values are uniform at p = {stats.kstest(tests, 'uniform')[1]:.2f}")
    for level, column in zip(LEVELS, np.transpose(shares), strict=True):
        print(f"below {level}: {column.min():.5f} to {column.max():.5f}, mean {column.mean():.5f}")


def relative_error():
    """Independent normal responses have their medians for a pole, so quad can follow the ray."""
    lmbda, scale, worst, least = np.array([-1.0, 0.5]), np.array([0.8, 0.9]), 0, 1
    wall = 1 / (np.abs(lmbda) * scale)
    pole = np.sign(lmbda) * stats.norm.isf(stats.norm.cdf(wall) / 2)
    y = np.array(list(itertools.product([0.05, 0.7, 3, 1e3, 1e12, 1e100], [1e-200, 1e-6, 0.4, 90])))
    laws = RowLaws(0 * y, lmbda, np.zeros(2), scale[None], np.eye(2), families.Normal())
    for case, found in zip(y, np.exp(laws.joint_scores(y)[2]), strict=True):
        step = special.boxcox(case, lmbda) / scale - pole
        with np.errstate(divide="ignore"):
            room = (wall * case**lmbda / np.maximum(-np.sign(lmbda) * step, 0)).min()

        def density(x, step=step):
            return (1 + x) * np.exp(-0.5 * np.sum((pole + (1 + x) * step) ** 2))

        before, beyond = (
            integrate.quad(density, *ends, epsabs=0, epsrel=1e-12, limit=200)[0]
            for ends in [(-1, 0), (0, min(room, 40 / np.linalg.norm(step)))]
        )
        worst, least = max(worst, abs(found * (1 + before / beyond) - 1)), min(least, found)
    print(f"largest relative error {worst:.1g}, in p-values down to {least:.0g}")


def speed():
    metals, names = datasets.load_metals().dropna(), ["lead", "cadmium", "mercury"]
    many = metals.sample(100_000, replace=True, random_state=0, ignore_index=True)
    many[names] *= np.random.default_rng(0).lognormal(0, 0.01, (len(many), 3))
    for dispersion, table in [(None, metals), (None, many), ("~ age", metals)]:
        formula = "lead + cadmium + mercury ~ age + sex"
        res = BoxCoxElliptical.from_formula(formula, metals, dispersion=dispersion).fit()
        for method in (res.zscores, res.joint_score):
            began = time.process_time()
            method(table)
            print(method.__name__, len(table), dispersion, f"{time.process_time() - began:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", BoundaryWarning)
    uniformity()
    relative_error()
    speed()

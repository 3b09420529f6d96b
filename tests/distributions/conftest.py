"""Brute-force integration, which shares nothing with the laws but the generator."""

import itertools

import numpy as np
import pytest
from scipy import special


def _rule(low, high, count):
    """Gauss rules in the arcsinh, on panels that gather about the point nearest to 0."""
    start = np.clip(0, low, high)
    side = np.array([0.002, 0.02, 0.15, 0.5, 1, 1.5, 2, 3, 4.5, 7, 12])
    ends = np.arcsinh([low - start, high - start])
    edges = np.unique(np.clip(np.concatenate([-side, [0], side]), *ends))
    x, weights = special.roots_sh_legendre(count)
    v = (edges[:-1, None] + np.diff(edges)[:, None] * x).ravel()
    return start + np.sinh(v), np.outer(np.diff(edges), weights).ravel() * np.cosh(v)


def _integral(family, dispersion, lower, upper, weight=None, count=16):
    """Integrate the centred elliptical density over a box. Equal limits hold a coordinate."""
    dispersion = np.asarray(dispersion, dtype=float)
    rules = [
        (np.array([a], dtype=float), np.ones(1)) if a == b else _rule(a, b, count)
        for a, b in zip(lower, upper, strict=True)
    ]
    w = np.stack(np.meshgrid(*(x for x, _ in rules), indexing="ij"), axis=-1)
    u = np.einsum("...i,...i", w @ np.linalg.inv(dispersion), w)
    values = np.exp(family.law(len(rules)).log_density(u)) / np.sqrt(np.linalg.det(dispersion))
    values = values if weight is None else values * weight(w)
    for _, weights in rules:
        values = np.tensordot(weights, values, axes=1)
    return float(values)


def _one_factor(lower, upper, rho, df=np.inf):
    """Return the log probability of a box under a normal or t law with equal correlations."""
    t, log_weights = np.ones(1), np.zeros(1)
    if df < np.inf:
        x = np.arange(-14, 2, 0.08)
        t, log_weights = np.exp(x), special.log_softmax(df * (x - 0.5 * np.exp(2 * x)))
    factor = np.arange(-70, 70, 0.05)[:, None] if df == np.inf else np.arange(-9, 9, 0.1)[:, None]
    logs = special.log_softmax(-0.5 * factor**2) + log_weights
    for (a, b), same in itertools.groupby(zip(lower, upper, strict=True)):
        a, b = ((t * end - np.sqrt(rho) * factor) / np.sqrt(1 - rho) for end in (a, b))
        near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
        logs = logs + len(list(same)) * (near + np.log(-np.expm1(far - near)))
    return special.logsumexp(logs)


@pytest.fixture(scope="session")
def integral():
    return _integral


@pytest.fixture(scope="session")
def one_factor():
    return _one_factor

"""The frozen reader of format 1. It rewrites a state as one of format 2, and must never change.

Format 1 held the estimate as the vector x of its optimiser: beta by response; ``kappa = lambda s``
where lambda is free; the upper triangle, by rows, of a matrix with ``rho = log s`` on its diagonal
and Fisher's z elsewhere; the shapes' working coordinates; and the slopes of the log scale by
response, whose covariates had "centre" taken off. The scale was s over the family's `log_scale`,
and the centre of a response whose design spans a constant was ``-kappa s``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bcell._storage.packing import pack, unpack
from bcell._tables import json_values as plain
from bcell._typing import Array
from bcell.families import _registry as registry


def upgrade(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the state of a fit in format 2."""
    outcome, data = dict(state["outcome"]), state["data"]
    for name in ("rival_params", "rival_bse"):
        outcome[name] = {"tuple": outcome[name]}
    if data is not None:
        designs, scale = [*data["designs"], data["exog_dispersion"]], data["exog_dispersion"]
        predictors = _predictors(data["exog"], None if scale is None else len(designs) - 1)
        data = {**data, "designs": designs, "predictors": predictors}
    return {
        **state,
        "format": 2,
        "schema": upgrade_schema(state["schema"]),
        "estimate": _estimate(state),
        "outcome": outcome | {"shape_ranges": {"tuple": []}},
        "settings": {**state["settings"], "cautions": {"tuple": state.get("cautions", [])}},
        "data": data,
    }


def _predictors(mu: list[int], scale: int | None) -> dict[str, list[Any]]:
    p = len(mu)
    return {
        "mu": mu,
        "scale": [scale] * p,
        "lmbda": [None] * p,
        "shape": [None],
        "correlation": [None],
    }


def upgrade_schema(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the state of a schema in format 2."""
    scale = state["dispersion"]
    designs = [*state["designs"], *([] if scale is None else [scale])]
    predictors = _predictors(state["location"], None if scale is None else len(designs) - 1)
    return {"dropped": None, **state, "designs": designs, "predictors": predictors}


def _in_corner(kappa: Array, shifted: Array, corr: Array) -> Array:
    near = np.abs(kappa) > np.where(shifted, 0.9, 5)
    if near.sum() < 2:
        return np.zeros(len(kappa), dtype=bool)
    folded = corr * np.outer(np.sign(kappa) * near, np.sign(kappa) * near)
    values, vectors = np.linalg.eigh(folded[near][:, near])
    if values[0] < 5e-3 and abs(np.sign(vectors[:, 0]).sum()) == near.sum():
        return np.asarray(near)
    return np.asarray((folded < 5e-3 - 1).any(axis=1))


def _estimate(state: Mapping[str, Any]) -> dict[str, Any]:
    """Convert x, and the root of its covariance. Arrays hold a value, then its row of the root."""
    own, model, schema = state["estimate"], state["model"], state["schema"]
    family, fixed = (
        registry.from_state(model["family"]),
        np.array(plain.decode(model["lmbda"]), float),
    )
    mean, shifted = unpack(own["centre"]), np.array([c is not None for c in own["constant"]])
    widths, p = [len(schema["designs"][i]["names"]) for i in schema["location"]], len(fixed)
    j, k = np.triu_indices(p)
    j, k = (j[j == k], k[j == k]) if model["diagonal"] else (j, k)
    sizes = [*widths, np.isnan(fixed).sum(), len(j), family.values.count(None)]
    table = np.column_stack([unpack(own["x"]), unpack(own["root"])])
    *betas, free, triangle, shape, gamma = np.split(table, np.cumsum(sizes))
    gamma, rho, z = gamma.reshape(p, len(mean), table.shape[1]), triangle[j == k], triangle[j != k]

    def chained(values: Array, *parts: tuple[Array, Array]) -> Array:
        return np.column_stack([values, sum(slope[:, None] * x[:, 1:] for slope, x in parts)])

    s = np.exp(rho[:, 0])
    kappa = chained(np.nan_to_num(fixed) * s, (np.nan_to_num(fixed) * s, rho))
    kappa[np.isnan(fixed)] = free
    lmbda = chained(kappa[:, 0] / s, (1 / s, kappa), (-kappa[:, 0] / s, rho))
    lmbda[~np.isnan(fixed)] = 0
    lmbda[:, 0] = np.where(np.isnan(fixed), lmbda[:, 0], fixed)
    value = -kappa[:, 0] * s * shifted
    centre = chained(value, (-s * shifted, kappa), (value, rho))
    r = chained(np.tanh(z[:, 0]), (1 - np.tanh(z[:, 0]) ** 2, z))

    def log_scale(step: Array | float) -> float:
        return float(family.log_scale(p, *family.values_at((shape[:, 0] + step)[:, None])))

    scale = rho - mean @ gamma
    scale[:, 0] -= log_scale(0.0)
    for step, row in zip(1e-5 * np.eye(len(shape)), shape, strict=True):
        scale[:, 1:] -= (log_scale(step) - log_scale(-step)) / 2e-5 * row[1:]
    mu = np.zeros((p, max(widths), table.shape[1]))
    for padded, beta in zip(mu, betas, strict=True):
        padded[: len(beta)] = beta

    corr = np.eye(p)
    corr[j[j != k], k[j != k]] = corr[k[j != k], j[j != k]] = r[:, 0]
    ridge = shifted & (np.abs(kappa[:, 0]) > 1 - 1e-14)
    limits = np.select([_in_corner(kappa[:, 0], shifted, corr), ridge], ["corner", "ridge"], "")
    plain_ones = {"lmbda": lmbda, "centre": centre, "correlation": r, "shape": shape}
    tables = {"mu": mu, "scale": np.concatenate([scale[:, None], gamma], axis=1)}
    tables |= {name: values[:, None] for name, values in plain_ones.items()}
    return {
        "coefficients": {name: pack(values[:, :, 0]) for name, values in tables.items()},
        "root": {name: pack(values[:, :, 1:]) for name, values in tables.items()},
        "constants": own["constant"],
        "limits": [limit or None for limit in limits.tolist()],
    }

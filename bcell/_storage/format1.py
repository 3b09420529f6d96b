"""The frozen reader of format 1, which rewrites a state as one of format 2.

What it does must never change. So it has its own constants, and uses nothing of the package but
what is itself part of the formats: `packing`, `json_values`, and the stored families.

Format 1 held the estimate as the vector x of its optimiser, with a root F of its covariance F F'.
For p responses, x has these blocks in turn:

    beta      the coefficients of log mu, response by response
    kappa     lambda s, for each response whose lambda is free
    triangle  the upper triangle, by rows, of a matrix with rho = log s on its diagonal and Fisher's
              z elsewhere; only the diagonal if the model is diagonal
    shape     the working coordinates of the estimated shapes
    gamma     the slopes of the log scale, response by response. Their covariates had the means m
              taken off, which are stored as "centre"

Format 2 keeps beta, shape and gamma. Its other coefficients are

    lambda      = kappa / s, unless it is fixed
    centre      = -kappa s if the response's design spans a constant, and else 0
    correlation = tanh(z)
    log scale   = rho - m' gamma - log_scale(shape), with the family's `log_scale`

and their rows of F follow by the chain rule. Here a *table* is an array whose last axis holds a
value, and then its row of F.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bcell._storage.packing import pack, unpack
from bcell._tables.json_values import decode
from bcell._typing import Array
from bcell.families import _registry as registry

#: A response with a constant is on the ridge, the limit of infinite dispersion, at |kappa| = 1.
_ON_RIDGE = 1 - 1e-14
#: Above these, |kappa| is near the ridge: for a response with a constant, and for one without.
_NEAR_RIDGE = 0.9
_NEAR_RIDGE_WITHOUT_CONSTANT = 5
#: A correlation matrix with an eigenvalue below this counts as singular.
_SINGULAR = 5e-3
#: The step of the central differences of `log_scale`.
_STEP = 1e-5


def upgrade(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the state of a fit in format 2."""
    outcome = dict(state["outcome"])
    for name in ("rival_params", "rival_bse"):
        outcome[name] = {"tuple": outcome[name]}
    outcome["shape_ranges"] = {"tuple": []}
    data = state["data"]
    if data is not None:
        data = _upgrade_data(data)
    return {
        **state,
        "format": 2,
        "schema": upgrade_schema(state["schema"]),
        "estimate": _upgrade_estimate(state),
        "outcome": outcome,
        "settings": {**state["settings"], "cautions": {"tuple": state.get("cautions", [])}},
        "data": data,
    }


def upgrade_schema(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the state of a schema in format 2, in which the scale's design joins the others."""
    scale_design = state["dispersion"]
    designs = list(state["designs"])
    scale_position = None
    if scale_design is not None:
        scale_position = len(designs)
        designs.append(scale_design)
    predictors = _predictors(state["location"], scale_position)
    return {"dropped": None, **state, "designs": designs, "predictors": predictors}


def _upgrade_data(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return the data in format 2, in which the scale's matrix, or None, joins the others."""
    designs = [*data["designs"], data["exog_dispersion"]]
    scale_position = None
    if data["exog_dispersion"] is not None:
        scale_position = len(designs) - 1
    predictors = _predictors(data["exog"], scale_position)
    return {**data, "designs": designs, "predictors": predictors}


def _predictors(mu_positions: list[int], scale_position: int | None) -> dict[str, list[Any]]:
    """Return the position of each parameter's design. Only mu and the scale could have one."""
    p = len(mu_positions)
    return {
        "mu": mu_positions,
        "scale": [scale_position] * p,
        "lmbda": [None] * p,
        "shape": [None],
        "correlation": [None],
    }


class _Blocks(NamedTuple):
    """The blocks of x as tables, each with a last axis of 1 + rank."""

    betas: list[Array]  #: for each response, (its columns, 1 + rank)
    free_kappa: Array  #: (free lambdas, 1 + rank)
    rho: Array  #: (p, 1 + rank)
    z: Array  #: (pairs, 1 + rank)
    shape: Array  #: (estimated shapes, 1 + rank)
    gamma: Array  #: (p, covariates of the scale, 1 + rank)


def _upgrade_estimate(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry "estimate" in format 2, by the equations at the top."""
    estimate = state["estimate"]
    model = state["model"]
    family = registry.from_state(model["family"])
    fixed_lmbda = np.array(decode(model["lmbda"]), float)  # NaN where it is free
    means = unpack(estimate["centre"])
    has_constant = np.array([constant is not None for constant in estimate["constant"]])
    blocks = _split(state, fixed_lmbda, family.values.count(None), len(means))

    s = np.exp(blocks.rho[:, 0])
    kappa, lmbda = _kappa_and_lmbda(blocks, fixed_lmbda, s)
    centre_values = -kappa[:, 0] * s * has_constant
    centre = _chained(centre_values, (-s * has_constant, kappa), (centre_values, blocks.rho))
    correlation_values = np.tanh(blocks.z[:, 0])
    correlation = _chained(correlation_values, (1 - correlation_values**2, blocks.z))
    log_scale = _log_scale_intercepts(blocks, means, family)

    tables = {  # (rows, columns, 1 + rank)
        "mu": _padded(blocks.betas),
        "scale": np.concatenate([log_scale[:, None], blocks.gamma], axis=1),
        "lmbda": lmbda[:, None],
        "centre": centre[:, None],
        "correlation": correlation[:, None],
        "shape": blocks.shape[:, None],
    }
    return {
        "coefficients": {name: pack(table[:, :, 0]) for name, table in tables.items()},
        "root": {name: pack(table[:, :, 1:]) for name, table in tables.items()},
        "constants": estimate["constant"],
        "limits": _limits(kappa[:, 0], has_constant, correlation_values),
    }


def _split(
    state: Mapping[str, Any], fixed_lmbda: Array, n_shapes: int, n_scale_covariates: int
) -> _Blocks:
    """Cut x, with F beside it, into its blocks."""
    schema = state["schema"]
    estimate = state["estimate"]
    p = len(fixed_lmbda)
    widths = [len(schema["designs"][position]["names"]) for position in schema["location"]]
    if state["model"]["diagonal"]:
        on_diagonal = np.ones(p, dtype=bool)
    else:
        rows, columns = np.triu_indices(p)
        on_diagonal = rows == columns
    sizes = [*widths, np.isnan(fixed_lmbda).sum(), len(on_diagonal), n_shapes]
    table = np.column_stack([unpack(estimate["x"]), unpack(estimate["root"])])
    *betas, free_kappa, triangle, shape, gamma = np.split(table, np.cumsum(sizes))
    return _Blocks(
        betas=betas,
        free_kappa=free_kappa,
        rho=triangle[on_diagonal],
        z=triangle[~on_diagonal],
        shape=shape,
        gamma=gamma.reshape(p, n_scale_covariates, table.shape[1]),
    )


def _chained(values: Array, *arguments: tuple[Array, Array]) -> Array:
    """Return the table of a function, from its `values` and its `arguments`, by the chain rule.

    Each argument is the function's derivative in it, (rows,), and its table, (rows, 1 + rank).
    """
    root = sum(derivative[:, None] * table[:, 1:] for derivative, table in arguments)
    return np.column_stack([values, root])


def _kappa_and_lmbda(blocks: _Blocks, fixed_lmbda: Array, s: Array) -> tuple[Array, Array]:
    """Return the tables of kappa and of lambda for all responses, both (p, 1 + rank)."""
    is_free = np.isnan(fixed_lmbda)
    # With lambda fixed, kappa = lambda exp(rho) is its own derivative in rho.
    fixed_kappa = np.nan_to_num(fixed_lmbda) * s
    kappa = _chained(fixed_kappa, (fixed_kappa, blocks.rho))
    kappa[is_free] = blocks.free_kappa

    lmbda = _chained(kappa[:, 0] / s, (1 / s, kappa), (-kappa[:, 0] / s, blocks.rho))
    lmbda[~is_free, 0] = fixed_lmbda[~is_free]
    lmbda[~is_free, 1:] = 0
    return kappa, lmbda


def _log_scale_intercepts(blocks: _Blocks, means: Array, family: Any) -> Array:
    """Return the table of ``rho - m' gamma - log_scale(shape)``, (p, 1 + rank)."""
    p = len(blocks.rho)

    def log_scale(step: Array | float) -> float:
        working = blocks.shape[:, 0] + step
        return float(family.log_scale(p, *family.values_at(working[:, None])))

    intercepts: Array = blocks.rho - means @ blocks.gamma
    intercepts[:, 0] -= log_scale(0.0)
    steps = _STEP * np.eye(len(blocks.shape))
    for step, shape in zip(steps, blocks.shape, strict=True):
        derivative = (log_scale(step) - log_scale(-step)) / (2 * _STEP)
        intercepts[:, 1:] -= derivative * shape[1:]
    return intercepts


def _padded(betas: list[Array]) -> Array:
    """Return the tables of beta as one, (p, most columns, 1 + rank), with zeros after the short."""
    most_columns = max(len(beta) for beta in betas)
    padded = np.zeros((len(betas), most_columns, betas[0].shape[1]))
    for k, beta in enumerate(betas):
        padded[k, : len(beta)] = beta
    return padded


def _limits(kappa: Array, has_constant: Array, correlations: Array) -> list[str | None]:
    """Return "corner", "ridge" or None for each response. A diagonal model has no correlations."""
    p = len(kappa)
    corr = np.eye(p)
    if len(correlations):
        rows, columns = np.triu_indices(p, 1)
        corr[rows, columns] = correlations
        corr[columns, rows] = correlations
    on_ridge = has_constant & (np.abs(kappa) > _ON_RIDGE)
    in_corner = _in_corner(kappa, has_constant, corr)
    limits = np.select([in_corner, on_ridge], ["corner", "ridge"], "")
    return [limit or None for limit in limits.tolist()]


def _in_corner(kappa: Array, has_constant: Array, corr: Array) -> Array:
    """Tell which responses are in a corner: near the ridge together, with singular correlations.

    Among the responses near the ridge, let C have the entries ``sign(kappa_j kappa_k) corr_jk``.
    All of them are in the corner if C is singular along a vector whose entries have one sign.
    Otherwise those are that have an entry of nearly -1 in C.
    """
    near = np.abs(kappa) > np.where(has_constant, _NEAR_RIDGE, _NEAR_RIDGE_WITHOUT_CONSTANT)
    if near.sum() < 2:
        return np.zeros(len(kappa), dtype=bool)
    signs = np.where(near, np.sign(kappa), 0)
    signed_corr = corr * np.outer(signs, signs)
    eigenvalues, eigenvectors = np.linalg.eigh(signed_corr[near][:, near])
    has_one_sign = abs(np.sign(eigenvectors[:, 0]).sum()) == near.sum()
    if eigenvalues[0] < _SINGULAR and has_one_sign:
        return np.asarray(near)
    return np.asarray((signed_corr < _SINGULAR - 1).any(axis=1))

"""The models one step simpler than a given one, whose fits are starts for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bcell._typing import Array
from bcell.estimation.working import Objective, to_core


def _constant_dispersion(objective: Objective) -> Objective:
    """Return the model without the covariates of the dispersion."""
    cases = objective.cases
    basis = replace(cases.basis, dispersion=np.empty((0, 0)), centre=np.empty(0))
    return objective.but(
        layout=replace(objective.layout, slopes=0), cases=replace(cases, z=cases.z[:0], basis=basis)
    )


def _constant_location(objective: Objective) -> Objective:
    cases, p = objective.cases, objective.layout.p
    basis = replace(cases.basis, location=(np.eye(1),) * p, constant=(np.ones(1),) * p)
    mean = np.average(cases.log_y, axis=1, weights=cases.weights)[:, None]
    ones = np.ones((1, 1, cases.n))
    return objective.but(
        layout=replace(objective.layout, widths=(1,) * p),
        cases=replace(cases, x=ones, basis=basis, ones=np.ones((p, 1)), least_squares=mean),
    )


def simpler(objective: Objective) -> Iterator[Objective]:
    """Yield the normal member of the family, lambda = 0, and fewer covariates."""
    layout = objective.layout
    normal = [shape.normal_at for shape in layout.shapes]
    if normal and None not in normal:
        family = layout.family_with([value for value in normal if value is not None])
        yield objective.but(layout=replace(layout, family=family))
    if layout.estimated.any():
        yield objective.but(layout=replace(layout, lmbda=np.nan_to_num(layout.lmbda)))
    if layout.slopes:
        yield _constant_dispersion(objective)
    elif max(layout.widths) > 1 and objective.gauge.all():
        yield _constant_location(objective)


def embed(source: Objective, x: Array, target: Objective) -> Array:
    """Return a fit of a simpler model as a working vector of `target`."""
    small, layout = source.layout, target.layout
    own, core = to_core(small, x), np.zeros(layout.size)
    same = small.widths == layout.widths
    core[layout.beta] = own[small.beta] * (1 if same else target.cases.ones)
    for name in ("kappa", "rho", "corr", "gamma")[: 4 if small.slopes else 3]:
        core[getattr(layout, name)] = own[getattr(small, name)]
    values = dict(zip(small.family.shapes, small.family_at(own[small.shape]).values, strict=True))
    core[layout.shape] = [shape.working(values[shape] or 0.0) for shape in layout.shapes]
    return target.pack(core)


def margin(objective: Objective, k: int) -> Objective:
    """Return the model of one response alone."""
    layout, cases, own = objective.layout, objective.cases, slice(k, k + 1)
    basis, width = cases.basis, layout.widths[k]
    alone = replace(
        cases,
        log_y=cases.log_y[own],
        x=cases.x[None, k % len(cases.x), :width],
        basis=replace(basis, location=basis.location[own], constant=basis.constant[own]),
        ones=cases.ones[own, :width],
        least_squares=cases.least_squares[own, :width],
    )
    return objective.but(
        layout=replace(layout, widths=(width,), lmbda=layout.lmbda[own]), cases=alone
    )

"""The names that `dispatch` replaces."""  # TEMPORARY

from __future__ import annotations

from typing import NamedTuple

from bcell._probability.orthant.dispatch import OrthantRule, orthant_probability
from bcell._typing import Array
from bcell.families._spherical import Spherical

Rule = OrthantRule  # TEMPORARY


class LogMass(NamedTuple):  # TEMPORARY
    value: Array
    error: Array
    gradient: Array | None
    hessian: Array | None


def log_mass(limits: Array, corr: Array, law: Spherical, order: int, rule: Rule) -> LogMass:
    matrices = corr[:, :, 0] if corr.shape[2] == 1 else corr.transpose(2, 0, 1)
    value, error, gradient, hessian = orthant_probability(
        limits.T, matrices, law, order, rule
    ).log()
    return LogMass(value, error, gradient.T if order else None, hessian.T if order == 2 else None)

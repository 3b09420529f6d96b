"""From a box with seen coordinates to one without, and its derivatives back again.

Border the correlation matrix with the seen values. Its Schur complement T then holds the
conditional dispersion S, minus the conditional centre, and minus the squared length q of what is
seen. The bordered matrix M is linear in the arguments. With P the inverse of its seen block and
``T = V' M V``, the derivatives are ``dT = V' dM V`` and ``d2T = -2 V' dM P dM V``.
"""

from __future__ import annotations

import numpy as np

from bcell._probability.box.records import Box, Logs, Rule
from bcell._typing import Array


def conditioned(box: Box, order: int, rule: Rule) -> Logs:
    """Return the logs for any box, given a `rule` for those that have nothing seen."""
    (rows, o), m = box.seen.shape, box.lower.shape[1]
    inverse, log_det = _inverse(box.corr[:, :o, :o])
    across = np.concatenate([box.corr[:, :o, o:], box.seen[:, :, None]], axis=2)
    slopes = inverse @ across
    taken = across.swapaxes(1, 2) @ slopes
    dispersion = box.corr[:, o:, o:] - taken[:, :m, :m]
    variances, centre = dispersion.diagonal(0, 1, 2), taken[:, :m, m]
    sd = np.sqrt(variances)
    limits = [(ends - centre) / sd for ends in (box.lower, box.upper)]
    corr, held = dispersion / sd[:, None] / sd[:, :, None], box.held + np.abs(taken[:, m, m])
    inner = Box(box.seen[:, :0], limits[0], limits[1], corr, held, box.law)
    found = rule(inner, order)
    found = found._replace(value=found.value - 0.5 * log_det)
    if not order:
        return found
    gradient, hessian = _unstandardized(inner, variances, found)

    # The entries of M that the arguments are, and those of T that the rule's arguments are.
    p, own, (a, b) = o + m, np.arange(m), np.triu_indices(m, 1)
    pairs = np.triu_indices(p, 1)
    j, k = np.append(np.arange(o), pairs[0]), np.append(np.full(o, p), pairs[1])
    entries = np.r_[:o, o + 2 * m : 2 * m + len(j)]
    first, second = np.r_[own, own, a, m, own], np.r_[[m] * (2 * m), b, m, own].astype(int)
    targets = np.r_[: 2 * m + len(a) + 1, inner.size : inner.size + m]
    sign = np.where(first == m, -1.0, 1.0)

    v = np.concatenate([-slopes, np.broadcast_to(np.eye(m + 1), (rows, m + 1, m + 1))], axis=1)
    left, right = (v[:, :, first] * sign).swapaxes(1, 2), v[:, :, second].swapaxes(1, 2)
    jacobian = np.zeros((rows, inner.size + m, box.size))
    jacobian[:, targets[:, None], entries] = (
        left[:, :, j] * right[:, :, k] + left[:, :, k] * right[:, :, j]
    )
    passed = np.arange(-1 - len(box.law.working), 0)
    jacobian[:, np.r_[: 2 * m, inner.size + passed], np.r_[o : o + 2 * m, passed]] = 1
    precision = np.zeros((rows, p + 1, p + 1))
    precision[:, :o, :o] = inverse
    total = (gradient[:, None] @ jacobian)[:, 0]
    total[:, entries] -= precision[:, j, k]
    if order == 1:
        return found._replace(gradient=total)

    weighted = (left * gradient[:, targets, None]).swapaxes(1, 2) @ right
    bend = 0.5 * precision - weighted - weighted.swapaxes(1, 2)
    (bj, bk), (pj, pk) = ((x[:, j], x[:, k]) for x in (bend, precision))
    crossed = bj[:, :, k] * pk[:, :, j]
    curvature = bj[:, :, j] * pk[:, :, k] + bk[:, :, k] * pj[:, :, j] + crossed
    hessian = jacobian.swapaxes(1, 2) @ hessian @ jacobian
    hessian[:, entries[:, None], entries] += curvature + crossed.swapaxes(1, 2)
    return found._replace(gradient=total, hessian=hessian)


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Return the inverses and the log determinants of correlation matrices."""
    if matrices.shape[1] < 2:
        return matrices, np.zeros(len(matrices))
    return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]


def _unstandardized(inner: Box, variances: Array, found: Logs) -> tuple[Array, Array]:
    """Return derivatives in the limits and covariances as they were, then in the variances."""
    (rows, m), size = variances.shape, inner.size
    a, b = np.triu_indices(m, 1)
    values = np.zeros((rows, size))
    values[:, : 2 * m + len(a)] = np.hstack([inner.lower, inner.upper, inner.corr[:, a, b]])
    values[np.isinf(values)] = 0
    # Each argument was divided by the root of the variances that are marked in its row.
    marks = np.zeros((size, m))
    marks[: 2 * m + len(a)] = np.vstack([np.eye(m), np.eye(m), np.eye(m)[a] + np.eye(m)[b]])
    factors, rates = np.exp(-0.5 * np.log(variances) @ marks.T), -0.5 * marks / variances[:, None]
    jacobian = np.concatenate([factors[:, :, None] * np.eye(size), values[:, :, None] * rates], 2)
    gradient = (found.gradient[:, None] @ jacobian)[:, 0]
    if not found.hessian.shape[1]:
        return gradient, found.hessian
    hessian = jacobian.swapaxes(1, 2) @ found.hessian @ jacobian
    mixed = (found.gradient * factors)[:, :, None] * rates
    hessian[:, :size, size:] += mixed
    hessian[:, size:, :size] += mixed.swapaxes(1, 2)
    hessian[:, size:, size:] += (rates * (found.gradient * values)[:, :, None]).swapaxes(
        1, 2
    ) @ rates
    hessian[:, size + np.arange(m), size + np.arange(m)] -= gradient[:, size:] / variances
    return gradient, hessian

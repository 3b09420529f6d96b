"""Refuse data that cannot determine the parameters: too few rows, or exact relations."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import lapack
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import PREDICTORS
from bcell._data.sample import Sample
from bcell._formula.designs import Design
from bcell._tables.frequencies import spread_over_cases
from bcell._tables.sizes import check_parameters
from bcell._typing import Array
from bcell._util.messages import listing, plural, show, warn

#: So many rows, and two more for each column, nearly always show that there is no relation.
_SCREEN_ROWS = 400
#: A column that differs from its first value in fewer of those rows adds this many where it does.
_RARE_ROWS = 8
#: The full pass takes this many rows at a time, so that it never copies a whole design.
_BLOCK_ROWS = 4096
#: A response that varies within this many first rows needs no pass over the rest.
_FIRST_ROWS = 64
# A column is a combination of others when what is left of it is rounding error of the sum, or is
# this small a share of its own spread. The shares catch data that was stored in single precision.
_ROUNDING = 1e-12
_COVARIATE_SHARE = 1e-7
_RESPONSE_SHARE = 1e-6
#: Columns that keep this share of their size after the earlier ones are far from those limits.
_CLEAR = 1e-3
#: A column with a smaller share of the largest multiplier is in a relation by rounding alone.
_INVOLVED = 1e-6
_WHOLE_BASIS = re.compile(r"^(cr|cc|cs|te)\((?!.*constraints)")

Columns = Callable[[Array | slice], Array]
_Dependence = tuple[int, list[int]]  # a column, and the earlier ones that it is a combination of


def check_rows(sample: Sample, n_params: int) -> None:
    """Refuse a sample with no more cases than parameters."""
    if (n := sample.nobs) <= n_params:
        raise _too_few(sample, n, f"a model with {plural(n_params, 'parameter')}", n_params + 1)


def _too_few(sample: Sample, n: int, model: str, least: int) -> ValueError:
    dropped = sample.n_given - len(sample.endog)
    note = f" ({dropped} more were left out)" if dropped > 0 else ""
    return ValueError(
        f"Too few rows: {plural(n, 'row')}{note} for {model}, which needs at least {least}. "
        "Use more rows, or fewer responses, covariates or free parameters."
    )


def check_identified(sample: Sample) -> None:
    """Refuse constant or perfectly related responses, and collinear covariates."""
    p = sample.endog.shape[1]
    _check_counts(sample)
    _check_variation(sample)
    covariates = sample.covariates
    groups = covariates.groups("mu")
    designs = [(x, design.names) for (design, x), _ in groups]
    for own, (_, members) in zip(designs, groups, strict=True):
        _check_relations(sample, [own], members)
    if len(groups) > 1:
        _check_relations(sample, [], list(range(p)))
        if len(sample.rows) > sum(x.shape[1] for x, _ in designs) + p:
            _check_relations(sample, designs, list(range(p)))
    checked = set()
    for key in PREDICTORS:
        for (design, z), members in covariates.groups(key):
            _warn_of_own_response(sample, key, design, z, members)
            position = covariates.positions[key][members[0]]
            if position not in checked:
                checked.add(position)
                _check_slopes(z, design.names, _title(sample, key, members))


def _warn_of_own_response(
    sample: Sample, key: str, design: Design, z: Array, members: list[int]
) -> None:
    """Warn of a parameter that depends on a response whose law it describes. A lag may."""
    read = {name for factor in design.factors if factor.code is not None for name in factor.kinds}
    for k in members if PREDICTORS[key].by_response else range(len(sample.schema.labels)):
        y, label = sample.endog[:, k], sample.schema.labels[k]
        if label in read or any(np.array_equal(y, x) for x in z.T if x[0] == y[0]):
            warn(
                f"The response {show(label)} is among the {_title(sample, key, members)}. Its law "
                f"would then depend on its own value, which is no probability model: do not use "
                f"the fit or its AIC. Take it out.",
                SpecificationWarning,
            )


def _title(sample: Sample, key: str, members: list[int]) -> str:
    """Say 'lambda covariates', and whose they are if not every response's."""
    whose = f" of {listing(sample.schema.labels[k] for k in members)}"
    every = len(members) == len(sample.schema.designs[key])
    return f"{PREDICTORS[key].noun} covariates" + whose * (not every)


def _check_counts(sample: Sample) -> None:
    """Refuse more coefficients than can be fitted, or than the rows can determine."""
    n, p = sample.nobs, sample.endog.shape[1]
    counts = {"log mu": sum(x.shape[1] for x in sample.rows.exog)}
    width, where = max(x.shape[1] for x in sample.rows.exog), ""
    for key, predictor in PREDICTORS.items():
        if slopes := [z.shape[1] for z in sample.rows.designs[key] if z is not None]:
            if predictor.by_pair and p == 1:
                raise ValueError(
                    f"One response has no {predictor.noun}. Leave out {predictor.formula} and "
                    f"{predictor.table}, or add a response."
                )
            sets = p * (p - 1) // 2 if predictor.by_pair else 1
            counts[f"the {predictor.noun}"] = sets * sum(slopes)
            if max(slopes) + 1 > width:
                width, where = max(slopes) + 1, f" in the {predictor.noun}"
    check_parameters(counts)
    if n <= width + p:
        model = f"{plural(p, 'response')} and {plural(width, 'design column')}{where}"
        raise _too_few(sample, n, model, width + p + 1)


def _check_variation(sample: Sample) -> None:
    def flat(y: Array) -> Array:
        return np.asarray(y.min(axis=0) >= (1 - 10 * _ROUNDING) * y.max(axis=0))

    for k in np.flatnonzero(flat(sample.endog[:_FIRST_ROWS])):
        if flat(sample.endog[:, k]):
            raise ValueError(
                f"{sample.schema.responses[k]!r} is constant: all {len(sample.endog)} values are "
                f"{sample.endog[0, k]:g}. A response must vary; leave it out."
            )


def _screen(n: int, matrices: Sequence[Array]) -> Array | slice:
    """A few rows. A relation that fails on them fails on all, which spares the full pass."""
    if n <= 2 * _SCREEN_ROWS:
        return slice(None)
    rows = spread_over_cases(n, None, _SCREEN_ROWS + 2 * sum(x.shape[1] for x in matrices))
    rare = [
        np.flatnonzero(x[:, j] != x[0, j])[:_RARE_ROWS]
        for x in matrices
        for j in np.flatnonzero((x[rows] != x[0]).sum(axis=0) < _RARE_ROWS)
    ]
    return np.concatenate([rows, *rare])


def _triangle(matrix: Array) -> Array:
    """The square R of a QR factorisation."""
    m = matrix.shape[1]
    r = np.zeros((m, m))
    r[: len(matrix)] = lapack.dgeqrf(matrix)[0][:m]
    return np.triu(r)


def _relations(r: Array, one: int, shares: Array) -> Iterator[_Dependence]:
    """The columns that depend on earlier ones, given R and the position of the constant."""
    r = r / np.maximum(np.abs(r).max(axis=0), np.finfo(float).tiny)
    constant = r[:, one] / np.sqrt(r[:, one] @ r[:, one])
    limits = shares * np.linalg.norm(r - np.outer(constant, constant @ r), axis=0)
    live = np.arange(len(r))
    while len(live):
        left = np.abs(r.diagonal())
        unit = r.copy()
        np.fill_diagonal(unit, np.where(left > _ROUNDING, r.diagonal(), 1.0))
        with np.errstate(all="ignore"):
            # Column j has the multipliers of the earlier columns in column j, up to sign.
            weights = np.abs(lapack.dtrtri(unit)[0] * unit.diagonal())
            dependent = left <= np.maximum(_ROUNDING * weights.sum(axis=0), limits[live])
        if not dependent.any():
            return
        j = int(dependent.argmax())
        involved = weights[:j, j] > _INVOLVED * weights[:j, j].max(initial=0)
        yield int(live[j]), live[:j][involved].tolist()
        if len(live) == 1:
            return
        live, r = np.delete(live, j), _triangle(np.delete(r, j, axis=1))


def _find(
    columns: Columns,
    n: int,
    screen: Array | slice,
    one: int,
    shares: Array,
    matters: Callable[[_Dependence], bool],
) -> _Dependence | None:
    """The first exact relation among the columns that matters."""
    found = next(filter(matters, _relations(_triangle(columns(screen)), one, shares)), None)
    if found is None or isinstance(screen, slice):
        return found
    r = np.empty((0, len(shares)))
    for start in range(0, n, _BLOCK_ROWS):
        r = _triangle(np.vstack([r, columns(slice(start, start + _BLOCK_ROWS))]))
    return next(filter(matters, _relations(r, one, shares)), None)


def _clearly_unrelated(covariates: Sequence[Array], y: Array) -> bool:
    """Whether these rows are far from any exact relation: the usual case, and cheap to see."""
    columns = np.concatenate([*(x.T for x in covariates), np.log(y.T), y.T])
    size = np.abs(columns).max(axis=1, keepdims=True)
    if not size.all():
        return False
    with np.errstate(under="ignore"):
        columns = columns / size
        columns -= columns[:, :1].copy()
        varies = columns.any(axis=1)
        p = y.shape[1]
        if varies.sum() < len(varies) - 1 or not varies[-2 * p :].all():
            return False
        columns = columns[varies]
        columns -= columns.mean(axis=1, keepdims=True)
        gram = columns @ columns.T / len(y)
    # Cholesky's pivots are the variances that the earlier columns leave unexplained.
    root, failed = lapack.dpotrf(gram)
    return not failed and bool(root.diagonal().min() > _CLEAR)


def _check_relations(
    sample: Sample, designs: Sequence[tuple[Array, Sequence[str]]], members: list[int]
) -> None:
    """Test [covariates, 1, offsets, responses], with the responses as logs and as they are."""
    y, offset = sample.endog, sample.rows.offset
    matrices = [x for x, _ in designs]
    screen = _screen(len(y), matrices)
    shifts = [] if offset is None else [offset[screen][:, members]]
    if _clearly_unrelated([*(x[screen] for x in matrices), *shifts], y[screen][:, members]):
        return
    names = [name for _, own in designs for name in own]
    one = len(names)
    names += ["a constant"] + ["offset"] * (0 if offset is None else len(members))
    first = len(names)
    names += [sample.schema.responses[k] for k in members]
    shares = np.where(np.arange(len(names)) < first, _COVARIATE_SHARE, _RESPONSE_SHARE)

    def stack(rows: Array | slice, responses: Array) -> Array:
        offsets = [] if offset is None else [offset[rows][:, members]]
        ones = np.ones((len(responses), 1))
        return np.concatenate([*(x[rows] for x in matrices), ones, *offsets, responses], axis=1)

    def logs(rows: Array | slice) -> Array:
        return stack(rows, np.log(y[rows][:, members]))

    centre = np.log(y[screen][:, members]).mean(axis=0)

    def levels(rows: Array | slice) -> Array:
        # Shrinking a row keeps every relation, and stops one huge case from passing for one.
        part = y[rows][:, members]
        excess = (np.log(part) - centre).max(axis=1, keepdims=True, initial=0)
        with np.errstate(under="ignore"):
            return np.asarray(stack(rows, part) * np.exp(-excess))

    def among_responses(relation: _Dependence) -> bool:
        # Across designs, a response may well be the covariate of another.
        j, others = relation
        return j >= first and (len(designs) < 2 or any(i >= first for i in others))

    def any_fault(relation: _Dependence) -> bool:
        return among_responses(relation) or (len(designs) == 1 and relation[0] < one)

    for columns, matters in ((logs, any_fault), (levels, among_responses)):
        found = _find(columns, len(y), screen, one, shares, matters)
        if found is None:
            continue
        j, others = found
        if j < one:
            raise _collinear("covariates", names[j], [names[i] for i in others], len(y))
        responses = [names[i] for i in others if i >= first]
        covariates = [
            names[i]
            for i in others
            if one < i < first or (i < one and np.ptp(logs(screen)[:, i]) > 0)
        ]
        raise _related(names[j], responses, covariates, columns is logs, len(y))


def _related(
    name: str, responses: list[str], covariates: list[str], logs: bool, n: int
) -> ValueError:
    how = "on the log scale" if logs else "linearly"
    if not responses:
        return ValueError(
            f"{name!r} is exactly explained by {listing(covariates) or 'a constant'} ({how}, in "
            f"all {n} rows), so it has no dispersion. Remove the covariates made from it."
        )
    given = f", given {listing(covariates)}" if covariates else ""
    kind = "a duplicate, multiple, power or product" if logs else "an exact linear function"
    return ValueError(
        f"{name!r} is perfectly related to {listing(responses)}{given}: it is {kind} in all {n} "
        "rows, so the responses have no joint density. Drop one of them."
    )


def _collinear(what: str, name: str, others: list[str], n: int) -> ValueError:
    cause = f"a linear combination of {listing(others)}" if others else "zero"
    advice = "Drop that column or term"
    if "Intercept" in others and _WHOLE_BASIS.search(name):
        advice = "This spline's columns add up to 1; give it constraints='center'"
    return ValueError(f"The {what} are collinear: {name!r} is {cause} in all {n} rows. {advice}.")


def _check_slopes(z: Array, names: Sequence[str], what: str) -> None:
    """Refuse columns that are collinear with each other, or with the parameter's constant."""

    def columns(rows: Array | slice) -> Array:
        part = z[rows]
        return np.hstack([np.ones((len(part), 1)), part])

    shares = np.full(len(names) + 1, _COVARIATE_SHARE)
    found = _find(columns, len(z), _screen(len(z), [z]), 0, shares, lambda _: True)
    if found is None:
        return
    name, others = names[found[0] - 1], [names[i - 1] for i in found[1] if i > 0]
    if 0 not in found[1]:
        raise _collinear(what, name, others, len(z))
    advice = "drop one of these columns, or keep the intercept in the formula"
    if _WHOLE_BASIS.search(name):
        advice = "give this spline constraints='center'"
    raise ValueError(
        f"The {what} are collinear with a constant, through {listing([*others, name])}, in all "
        f"{len(z)} rows. The parameter already has a constant; {advice}."
    )

"""The tables of the robustness sweep: real ones, simulated hard cases, and nested models."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm

import bcell


class Table(NamedTuple):
    name: str
    endog: np.ndarray
    exog: np.ndarray | None = None
    dispersion: np.ndarray | None = None
    options: dict[str, Any] | None = None  #: what else the model is told of the responses


#: For each of statsmodels' data sets, its positive columns and a covariate.
PUBLIC = {
    "ccard": ("AVGEXP INCOME", "AGE"),
    "copper": ("WORLDCONSUMPTION COPPERPRICE ALUMPRICE", "TIME"),
    "elnino": ("JAN FEB JUN OCT", "YEAR"),
    "engel": ("foodexp income", None),
    "grunfeld": ("invest value capital", "year"),
    "macrodata": ("realgdp realinv realgovt unemp tbilrate m1", "year"),
    "nile": ("volume", "year"),
    "scotland": ("YES COUTAX UNEMPF MOR ACT GDP", None),
    "star98": ("NABOVE NBELOW PERHISP AVSALK PERSPENK PTRATIO", "LOWINC"),
    "statecrime": ("violent murder hs_grad poverty single urban", "white"),
    "strikes": ("duration", "iprod"),
    "sunspots": ("SUNACTIVITY", "YEAR"),
}


def _sources() -> Iterator[tuple[str, pd.DataFrame, list[str], str | None, int]]:
    for name, (columns, covariate) in PUBLIC.items():
        data = getattr(sm.datasets, name).load_pandas().data
        yield name, data, columns.split(), covariate, min(2 * len(columns.split()) - 1, 5)
    for name, count in ("diet", 14), ("growth", 6), ("metals", 12):
        data = getattr(bcell.datasets, f"load_{name}")()
        columns = [c for c in data.select_dtypes("number") if c != "age"]
        yield name, data, columns, "age", count


def real(rng: np.random.Generator) -> Iterator[Table]:
    for name, data, columns, covariate, count in _sources():
        for i in range(count):
            p = min((1, 2, 1, 3, 4, 1, 2, 6, 1, 5)[i % 10], len(columns))
            chosen = list(rng.choice(columns, p, replace=False))
            rows = data[(data[chosen] > 0).all(axis=1)]
            size = max(rng.choice([25, 60, 150, 400, 1500]), 12 * p)
            rows = rows.sample(min(size, len(rows)), random_state=rng)
            exog = sm.add_constant(rows[covariate].to_numpy()) if covariate and i % 3 == 2 else None
            label = f"{name}[{','.join(chosen)}]{'' if exog is None else ' ~ ' + covariate}"
            yield Table(label, rows[chosen].to_numpy(float), exog)


def _elliptical(rng: np.random.Generator, n: int, p: int, df: float, rho: float) -> np.ndarray:
    z = np.sqrt(rho) * rng.standard_normal((n, 1)) + np.sqrt(1 - rho) * rng.standard_normal((n, p))
    return z / np.sqrt(rng.chisquare(df, (n, 1)) / df)


def _boxcox(
    rng: np.random.Generator, n: int, lmbda: np.ndarray, sigma: float, df: float, rho: float = 0.4
) -> np.ndarray:
    base = 1 + lmbda * sigma * _elliptical(rng, 200 * n, len(lmbda), df, rho)
    return 10 * base[(base > 0).all(axis=1)][:n] ** (1 / lmbda)


def _hard(kind: str, rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    lmbda = rng.uniform(0.3, 1.2, p) * rng.choice([-1, 1], p)
    y = _boxcox(rng, n, lmbda, 0.3, 8)
    match kind:
        case "heavy truncation":
            return _boxcox(rng, n, lmbda, 3.0, 6)
        case "df near 1":
            return _boxcox(rng, n, lmbda, 0.15, 1.1)
        case "log-t, df 1.5":
            return np.exp(0.2 * _elliptical(rng, n, p, 1.5, 0.4))
        case "near-normal":
            return _boxcox(rng, n, lmbda, 0.2, 200)
        case "correlation 0.999":
            return _boxcox(rng, n, lmbda, 0.2, 6, 0.999)
        case "gross outliers":
            y[:3] *= 10.0 ** rng.choice([-4, 3, 6], (3, p))
        case "detection limit":
            y[:, 0] = np.maximum(y[:, 0], np.quantile(y[:, 0], rng.choice([0.1, 0.3])))
        case "rounded":
            return np.maximum(np.round(y), 1)
        case "bimodal":
            y[: n // 2, 0] *= 6
        case "nearly uniform":
            return rng.uniform(1, 3, (n, p)) + 0.01 * y
        case "large, little spread":
            return 1.5e7 * (1 + 0.04 * _elliptical(rng, n, p, 20, 0.5))
    return y


KINDS = (
    "heavy truncation",
    "df near 1",
    "log-t, df 1.5",
    "near-normal",
    "correlation 0.999",
    "gross outliers",
    "detection limit",
    "rounded",
    "bimodal",
    "nearly uniform",
    "large, little spread",
)


def simulated(rng: np.random.Generator) -> Iterator[Table]:
    for i, kind in enumerate(KINDS):
        sizes = [(1, 25), (1, 400), (2, 60), (2, 300), (3, 150), (4 + i % 3, 200)]
        for j, (p, n) in enumerate(sizes):
            y, x = _hard(kind, rng, n, p), rng.standard_normal((n, 1))
            if (i + j) % 4:
                yield Table(kind, y)
            else:
                effect = 1 if kind in ("rounded", "detection limit") else np.exp(0.1 * x)
                spread = x if j in (1, 3) else None
                yield Table(f"{kind} ~ x", y * effect, sm.add_constant(x), spread)


def tables(seed: int) -> list[Table]:
    rng = np.random.default_rng(seed)
    return [*real(rng), *simulated(rng)]


def _spoil(table: Table, kind: str, rng: np.random.Generator) -> Table:
    """Return a table with some cells censored, missing or zero, in up to two responses."""
    y, options = table.endog.copy(), {}
    (n, p), share = y.shape, rng.choice([0.15, 0.3, 0.5])
    own = rng.choice(p, min(p, 2), replace=False).tolist()
    if kind in ("below", "mixed"):
        options["censor_below"] = {own[0]: np.quantile(y[:, own[0]], share)}
    if kind == "both ends":
        options["censor_below"] = {k: np.quantile(y[:, k], share / 2, axis=0) for k in own}
        options["censor_above"] = {own[0]: np.quantile(y[:, own[0]], rng.uniform(0.8, 0.95, n))}
    if kind == "gaps" or (kind == "mixed" and p > 1):
        y[rng.random(n) < share, own[-1]], options["missing"] = np.nan, "marginalize"
    if kind == "zeros":
        y[rng.random(n) < share, own[0]], options["zeros"] = 0, True
    if kind == "rounded":
        width = np.subtract(*np.quantile(y[:, own[0]], [0.75, 0.25])) / 2
        ends = width * np.floor(y[:, own[0]] / width)
        y = y.astype(object)
        y[:, own[0]] = pd.arrays.IntervalArray.from_arrays(ends, ends + width)
    return table._replace(name=f"{table.name}, {kind}", endog=y, options=options)


def incomplete(seed: int) -> list[Table]:
    """Return every third table of up to three responses and 60 to 400 rows, made incomplete."""
    rng, kinds = (
        np.random.default_rng(seed),
        ["below", "gaps", "zeros", "both ends", "rounded", "mixed"],
    )
    usable = [t for t in tables(seed) if t.endog.shape[1] <= 3 and 60 <= len(t.endog) <= 400]
    return [_spoil(table, kind, rng) for table, kind in zip(usable[::3], cycle(kinds))]


class Chain(NamedTuple):
    """Models of one table, each nested in the next."""

    name: str
    data: pd.DataFrame
    models: list[dict[str, str | None]]  #: the formulas, by their arguments
    options: dict[str, Any]


#: Each spans the one before it. The spline with df=4 has a knot at the median, as has df=6.
CURVES = ("x", "x + I(x**2)", "bs(x, df=3)", "bs(x, df=4)", "bs(x, df=6)")
#: The same with a factor and its interactions.
GROUPS = ("g", "g + x", "g * x", "g * x + I(x**2)", "g * bs(x, df=3)")


def _surveys() -> Iterator[tuple[str, pd.DataFrame, list[str], int]]:
    """Yield tables with a covariate x and a factor g, their responses, and a number of chains."""
    growth = bcell.datasets.load_growth().eval("bmi = weight / (height / 100) ** 2")
    for name, data, columns, count in (
        ("growth", growth, "bmi waist weight height", 24),
        ("metals", bcell.datasets.load_metals(), "lead cadmium mercury selenium manganese", 8),
        ("diet", bcell.datasets.load_diet(), "bmi energy protein fat sugars fiber", 8),
    ):
        yield name, data.assign(x=data.age, g=data.sex), columns.split(), count
    for name, (columns, covariate) in PUBLIC.items():
        data = getattr(sm.datasets, name).load_pandas().data
        if covariate and len(data) >= 60:
            x = (data[covariate] - data[covariate].mean()) / data[covariate].std()
            yield name, data.assign(x=x, g=np.arange(len(data)) % 2 == 0), columns.split(), 2


def chains(seed: int) -> Iterator[Chain]:
    """Yield chains on real tables, in which the dispersion or mu grows richer."""
    rng = np.random.default_rng(seed)
    families = cycle(["normal", "t", "normal", "t", "slash", "powerexp"])
    for name, data, columns, count in _surveys():
        for _ in range(count):
            # The costly families get one response and, like pairs of responses, fewer rows.
            family = next(families)
            cheap = family in ("normal", "t")
            p = min(rng.choice([1, 1, 1, 2]) if cheap else 1, len(columns))
            size = rng.choice([150, 400, 2000] if cheap and p == 1 else [150, 400])
            chosen = list(rng.choice(columns, p, replace=False))
            rows = data[(data[chosen] > 0).all(axis=1)]
            kind = rng.choice(["curves", "curves", "groups", "both"])
            if kind != "groups" and len(rows) > 1000:
                rows = rows[rows.g == rng.choice(rows.g.unique())]
            rows = rows.sample(min(size, len(rows)), random_state=rng)
            mu = str(rng.choice(CURVES[:4])) + " + g" * (kind == "groups")
            steps = [(mu, d) for d in (None, *(GROUPS if kind == "groups" else CURVES))]
            if kind == "both":
                steps = [(CURVES[(i + 1) // 2], CURVES[i // 2]) for i in range(6)]
            options: dict[str, Any] = {"family": family}
            if rng.random() < 0.15:
                options["freq_weights"] = rng.integers(1, 4, len(rows))
            if rng.random() < 0.15:
                options["lmbda"] = float(rng.choice([-3, -1, 1]))
            left = " + ".join(chosen)
            models = [{"formula": f"{left} ~ {m}", "dispersion": d and f"~ {d}"} for m, d in steps]
            yield Chain(f"{name}[{','.join(chosen)}]", rows, models, options)


def varying(seed: int) -> Iterator[Chain]:
    """Yield chains in which lambda, the shape and the correlation gain covariates in turn."""
    rng = np.random.default_rng(seed)
    families = cycle(["t", "normal", "t", "slash", "normal", "powerexp"])
    for name, data, columns, count in _surveys():
        for _ in range((count + 1) // 2):
            family = next(families)
            p = min(rng.choice([1, 1, 2, 2, 3]) if family in ("normal", "t") else 1, len(columns))
            chosen = list(rng.choice(columns, p, replace=False))
            rows = data[(data[chosen] > 0).all(axis=1)]
            rows = rows.sample(min(rng.choice([400, 1500]), len(rows)), random_state=rng)
            keys = ["lmbda"] + ["shape"] * (family != "normal") + ["correlation"] * bool(p > 1)
            formula = f"{' + '.join(chosen)} ~ {rng.choice(CURVES[:4])}"
            models = [{"formula": formula, "dispersion": rng.choice([None, "~ x"])}]
            for key in rng.permutation(keys).tolist():
                models.append(models[-1] | {key: "~ x"})
            models.append(models[-1] | {key: f"~ {rng.choice(['x + g', CURVES[2]])}"})
            yield Chain(f"{name}[{','.join(chosen)}]", rows, models, {"family": family})

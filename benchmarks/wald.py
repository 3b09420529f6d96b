"""How often a joint Wald test at 5% rejects a true null, with few clusters or sampling units.

    python benchmarks/wald.py [samples] [setting ...]

The tested covariates have no effect. They and the errors are correlated within units.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bcell import BoxCoxElliptical

LEVEL = 0.05
LOG_NORMAL = {"family": "normal", "lmbda": 0}
#: The standard deviation of a unit's effect, on each covariate and on the error.
BETWEEN_UNITS = 0.5


class Setting(NamedTuple):
    design: str  #: "survey", with two units a stratum, "clusters" or "two-way"
    units: int
    constraints: int  #: 0 tests a smooth of the first covariate
    model: dict


SETTINGS = {
    "survey, 12 df, 2 constraints": Setting("survey", 24, 2, LOG_NORMAL),
    "survey, 12 df, 6 constraints": Setting("survey", 24, 6, LOG_NORMAL),
    "survey, 12 df, 6 constraints, t": Setting("survey", 24, 6, {}),
    "survey, 12 df, 12 constraints": Setting("survey", 24, 12, LOG_NORMAL),
    "survey, 12 df, a smooth": Setting("survey", 24, 0, LOG_NORMAL),
    "13 clusters, 6 constraints": Setting("clusters", 13, 6, LOG_NORMAL),
    "13 clusters, 6 constraints, t": Setting("clusters", 13, 6, {}),
    "13 clusters, a smooth": Setting("clusters", 13, 0, LOG_NORMAL),
    "50 clusters, 6 constraints": Setting("clusters", 50, 6, LOG_NORMAL),
    "two-way, 13 by 13, 2 constraints": Setting("two-way", 13, 2, LOG_NORMAL),
    "two-way, 13 by 13, 6 constraints": Setting("two-way", 13, 6, LOG_NORMAL),
    "two-way, 50 by 50, 2 constraints": Setting("two-way", 50, 2, LOG_NORMAL),
}
ROWS = 600


def draw(setting, rng):
    """Return a table, with the options of its model and of its fit."""
    unit = np.arange(ROWS) % setting.units
    crossed = rng.permutation(unit)
    columns = max(setting.constraints, 1)
    values = rng.standard_normal((ROWS, columns + 1))
    if not setting.model:
        values[:, -1] = rng.standard_t(6, ROWS)
    for labels in (unit, crossed) if setting.design == "two-way" else (unit,):
        values += BETWEEN_UNITS * rng.standard_normal((setting.units, columns + 1))[labels]
    table = pd.DataFrame(values[:, :-1]).add_prefix("x").assign(y=np.exp(0.3 * values[:, -1]))
    if setting.design == "survey":
        model = {"weights": rng.uniform(1, 3, ROWS), **setting.model}
        design = {"strata": unit // 2, "groups": unit}
        return table, model, {"cov_type": "survey", "cov_kwds": design}
    groups = np.column_stack([unit, crossed]) if setting.design == "two-way" else unit
    return table, setting.model, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def pvalues(setting, rng):
    """Return the p-values of the chi-squared, the unadjusted F and the adjusted F test."""
    table, model, options = draw(setting, rng)
    terms = " + ".join(f"x{j}" for j in range(setting.constraints)) or "s(x0)"
    res = BoxCoxElliptical.from_formula(f"y ~ {terms}", table, **model).fit(**options, use_t=False)
    if setting.constraints:
        null = {f"y:x{j}": 0 for j in range(setting.constraints)}
        test = res.wald_test(null)
        statistic = test.statistic
        rank = test.df_denom
        adjusted = res.f_test(null).pvalue
    else:
        statistic, adjusted, rank = res.wald_test_terms().table.loc["y:s(x0)"]
    unadjusted = stats.f.sf(statistic / rank, rank, res.df_resid_inference)
    return stats.chi2.sf(statistic, rank), unadjusted, adjusted


def main():
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    # The chi-squared test warns of the very excess that is measured here.
    warnings.simplefilter("ignore")
    print("| setting | χ² | unadjusted F | adjusted F |\n|---|--:|--:|--:|")
    for name, setting in SETTINGS.items():
        if all(word in name for word in sys.argv[2:]):
            rng = np.random.default_rng(0)
            found = np.array([pvalues(setting, rng) for _ in range(samples)])
            sizes = " | ".join(f"{size:.1%}" for size in (found < LEVEL).mean(axis=0))
            print(f"| {name} | {sizes} |", flush=True)


if __name__ == "__main__":
    main()

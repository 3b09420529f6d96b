"""Fit every built-in family to hard tables, and check against slow searches and nested models."""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ModelWarning
from tables import Chain, Table, chains, incomplete, tables, varying

from bcell import BoundaryWarning, BoxCoxElliptical
from bcell._estimation.local.starts import Starts
from bcell._estimation.search.multistart import local_maximum
from bcell._estimation.search.spikes import ranking_value

FAMILIES = ("normal", "t", "slash", "powerexp")
SHAPE_RANGES = {"df": (0.5, 40), "q": (0.4, 20), "beta": (0.25, 8)}
TOLERANCE = 1e-3
BELOW_SPIKE = "below a reported spike"
BELOW_NESTED = "below a nested model, with a warning"


def model_of(table: Table, family: str, **options: Any) -> BoxCoxElliptical:
    options |= {"exog_dispersion": table.dispersion, **(table.options or {})}
    return BoxCoxElliptical(table.endog, table.exog, family=family, **options)


def slow_search(model: BoxCoxElliptical, starts: int) -> float:
    """Return the highest regular maximum that random starts reach, each followed to its end."""
    problem, rng = model._problem, np.random.default_rng(1)
    objective, layout, best = problem.objective, problem.layout, (-math.inf, -math.inf)
    matching = Starts(objective)
    for _ in range(starts):
        shapes = [math.exp(rng.uniform(*np.log(SHAPE_RANGES[s.name]))) for s in layout.shapes]
        x = matching.matched(shapes, rng.uniform(-1, 1, layout.p) * rng.choice([0.3, 0.95]))
        jitter = rng.choice([0, 0.5]) * objective.units(x) * rng.standard_normal(len(x))
        jitter[np.append(layout.public_index["correlation"], layout.public_index["shape"])] = 0
        found = local_maximum(objective, np.clip(x + jitter, objective.lower, objective.upper))
        if found.converged and not found.spike:
            best = max(best, (ranking_value(found), found.value))
    return best[1] + problem.log_jacobian


def nested(table: Table, family: str) -> Iterator[tuple[str, BoxCoxElliptical]]:
    yield "lambda = 0", model_of(table, family, lmbda=0)
    if family != "normal":
        yield "normal", model_of(table, "normal")
    if table.dispersion is not None:
        yield "constant dispersion", model_of(table._replace(dispersion=None), family)
    elif table.exog is not None:
        yield "no covariates", model_of(table._replace(exog=None), family)


def fit(model: BoxCoxElliptical, highest: bool = True) -> Any:
    """Fit, with every warning but the model's own turned into an exception."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", BoundaryWarning)
        warnings.simplefilter("ignore", ModelWarning)
        return model.fit(highest=highest)


def has_errors(res: Any) -> bool:
    inside = [name not in res.at_boundary for name in res.model.exog_names]
    return bool(np.isfinite(res.bse[inside]).all())


def faults(table: Table, family: str, res: Any, best: float) -> Iterator[str]:
    if not np.array_equal(res.params, fit(model_of(table, family)).params):
        yield "a second run differs"
    if res.mle_retvals["status"] == "unbounded":
        return
    if not res.converged:
        yield f"ended as {res.mle_retvals['status']}"
    if best > res.llf + TOLERANCE:
        yield f"{best - res.llf:.4f} below the slow search"
    for name, model in nested(table, family):
        other = fit(model)
        if other.converged and other.llf > res.llf + TOLERANCE:
            yield f"{other.llf - res.llf:.4f} below the nested model: {name}"
    if not has_errors(res):
        yield "standard errors are not finite"


def check(table: Table, family: str, starts: int) -> tuple[str, list[str], float]:
    """Return how the fit ended, its faults and its time."""
    began = time.process_time()
    res = fit(model_of(table, family))
    seconds = time.process_time() - began
    ending = "interior" if not res.at_boundary else "at a boundary"
    if res.mle_retvals["unbounded"]:
        ending = BELOW_SPIKE if res.converged else "reported as unbounded"
    return ending, list(faults(table, family, res, slow_search(res.model, starts))), seconds


def check_chain(chain: Chain) -> list[tuple[str, list[str]]]:
    """Return how each plain fit of a chain ended, and its faults."""
    outcomes, floor = [], -math.inf
    for formulas in chain.models:
        model = BoxCoxElliptical.from_formula(data=chain.data, **formulas, **chain.options)
        res, found = fit(model, highest=False), []
        passed_over, spike = res.mle_retvals["passed_over"], res.mle_retvals["unbounded"]
        ending = (
            "remote" if res._fit.outcome.remote else "passed over" if passed_over else "highest"
        )
        if (gap := floor - res.llf) > TOLERANCE:
            if spike or gap < passed_over + TOLERANCE:
                ending = BELOW_NESTED
            else:
                found.append(f"{gap:.4f} below a nested model")
        if passed_over and abs(fit(model).llf - res.llf - passed_over) > TOLERANCE:
            found.append("highest=True is not higher by passed_over")
        if res.converged:
            floor = max(floor, res.llf)
            found += [] if has_errors(res) else ["standard errors are not finite"]
        elif spike:
            ending = "reported as unbounded"
        else:
            found.append(f"ended as {res.mle_retvals['status']}")
        outcomes.append((ending, found))
    return outcomes


def sweep_chains(source: Callable[[int], Iterator[Chain]], args: argparse.Namespace) -> int:
    """Report on the chains of nested models, and return the number of fits with a fault."""
    work, endings, failed = list(source(args.seed)), Counter[str](), 0
    results = Parallel(args.jobs, return_as="generator")(map(delayed(check_chain), work))
    for number, (chain, outcomes) in enumerate(zip(work, results, strict=True)):
        for model, (ending, found) in zip(chain.models, outcomes, strict=True):
            endings[ending] += 1
            failed += bool(found)
            if found or ending == BELOW_NESTED:
                label = number, chain.name, len(chain.data), chain.options["family"]
                print(*label, model, ending, *found, sep="; ", flush=True)
    print(f"{endings.total()} fits in {len(work)} chains:", dict(endings))
    print(f"{failed} with a fault")
    return failed


def sweep_tables(source: Callable[[int], list[Table]], args: argparse.Namespace) -> int:
    """Report on the hard tables, and return the number of fits with a fault."""
    work = [(table, family) for table in source(args.seed) for family in FAMILIES]
    parallel, outcomes = Parallel(args.jobs, return_as="generator"), []
    for i, outcome in enumerate(parallel(delayed(check)(*job, args.starts) for job in work)):
        outcomes.append(outcome)
        if outcome[1]:
            (table, family), number = work[i], i // len(FAMILIES)
            print(number, table.name, table.endog.shape, family, *outcome[1], sep="; ", flush=True)
    # Where the likelihood is unbounded, the run from a higher point may end on the spike.
    excused = [
        ending == BELOW_SPIKE and all("below" in fault for fault in found)
        for ending, found, _ in outcomes
        if found
    ]
    failed = excused.count(False)
    print(f"{len(work)} fits:", dict(Counter(outcome[0] for outcome in outcomes)))
    print(f"{failed} with a fault; {sum(excused)} below another fit, with a spike reported")
    for i, family in enumerate(FAMILIES):
        seconds = [outcome[2] for outcome in outcomes[i :: len(FAMILIES)]]
        print(f"{family}: median {np.median(seconds):.3f} s, longest {max(seconds):.1f} s")
    return failed


def main() -> int:
    parts = {
        "tables": partial(sweep_tables, tables),
        "incomplete": partial(sweep_tables, incomplete),
        "chains": partial(sweep_chains, chains),
        "varying": partial(sweep_chains, varying),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="chooses the tables")
    parser.add_argument("--starts", type=int, default=20, help="of the slow search")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=parts, help="run one part")
    args = parser.parse_args()
    failed = [sweep(args) for name, sweep in parts.items() if args.only in (None, name)]
    return int(any(failed))


if __name__ == "__main__":
    raise SystemExit(main())

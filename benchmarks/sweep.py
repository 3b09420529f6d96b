"""Fit every built-in family to hard tables, and check against slow searches and nested models.

A *spike* is where the law shrinks onto some of the cases and the likelihood has no bound. A *chain*
is a list of models on one table, each nested in the next.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ModelWarning
from tables import Chain, Table, chains, incomplete, tables, varying

from bcell import BoundaryWarning, BoxCoxElliptical
from bcell._estimation.local.starts import Starts
from bcell._estimation.search.multistart import local_maximum
from bcell._estimation.search.spikes import ranking_value

FAMILIES = ("normal", "t", "slash", "powerexp")
#: The ranges from which the slow search draws each shape, uniformly in its log.
SHAPE_RANGES = {"df": (0.5, 40), "q": (0.4, 20), "beta": (0.25, 8)}
#: The largest kappa, the strength of truncation, of a mild and of a strong random start.
KAPPA_RANGES = (0.3, 0.95)
#: A random start has no further noise, or this standard deviation in each coordinate's units.
JITTERS = (0, 0.5)
#: Log-likelihoods that are this close count as equal.
TOLERANCE = 1e-3

BELOW_SPIKE = "below a reported spike"
BELOW_NESTED = "below a nested model, with a warning"
UNBOUNDED = "reported as unbounded"
NO_ERRORS = "standard errors are not finite"


class Verdict(NamedTuple):
    """How one fit ended, and what is wrong with it."""

    ending: str
    faults: list[str]
    seconds: float = math.nan


def model_of(table: Table, family: str, **options: Any) -> BoxCoxElliptical:
    options |= {"exog_dispersion": table.dispersion, **(table.options or {})}
    return BoxCoxElliptical(table.endog, table.exog, family=family, **options)


def fit(model: BoxCoxElliptical, highest: bool = True) -> Any:
    """Fit, with every warning but the model's own turned into an exception."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", BoundaryWarning)
        warnings.simplefilter("ignore", ModelWarning)
        return model.fit(highest=highest)


def has_errors(res: Any) -> bool:
    """Tell whether every parameter that is not at a limit has a finite standard error."""
    inside = [name not in res.at_boundary for name in res.model.exog_names]
    return bool(np.isfinite(res.bse[inside]).all())


def slow_search(model: BoxCoxElliptical, n_starts: int) -> float:
    """Return the highest regular maximum that random starts reach, each followed to its end."""
    problem = model._problem
    objective = problem.objective
    layout = problem.layout
    rng = np.random.default_rng(1)
    starts = Starts(objective)
    unjittered = np.append(layout.public_index["correlation"], layout.public_index["shape"])
    maxima = []
    for _ in range(n_starts):
        log_ranges = [np.log(SHAPE_RANGES[shape.name]) for shape in layout.shapes]
        shapes = [math.exp(rng.uniform(*log_range)) for log_range in log_ranges]
        kappa = rng.uniform(-1, 1, layout.p) * rng.choice(KAPPA_RANGES)
        x = starts.matched(shapes, kappa)
        jitter = rng.choice(JITTERS) * objective.units(x) * rng.standard_normal(len(x))
        jitter[unjittered] = 0
        run = local_maximum(objective, np.clip(x + jitter, objective.lower, objective.upper))
        if run.converged and not run.spike:
            maxima.append(run)
    if not maxima:
        return -math.inf
    return max(maxima, key=ranking_value).value + problem.log_jacobian


def nested_models(table: Table, family: str) -> Iterator[tuple[str, BoxCoxElliptical]]:
    yield "lambda = 0", model_of(table, family, lmbda=0)
    if family != "normal":
        yield "normal", model_of(table, "normal")
    if table.dispersion is not None:
        yield "constant dispersion", model_of(table._replace(dispersion=None), family)
    elif table.exog is not None:
        yield "no covariates", model_of(table._replace(exog=None), family)


def faults_of(table: Table, family: str, res: Any, slow_llf: float) -> Iterator[str]:
    """Yield what is wrong with the fit of a table, given what the slow search reached."""
    if not np.array_equal(res.params, fit(model_of(table, family)).params):
        yield "a second run differs"
    if res.mle_retvals["status"] == "unbounded":
        return
    if not res.converged:
        yield f"ended as {res.mle_retvals['status']}"
    if slow_llf > res.llf + TOLERANCE:
        yield f"{slow_llf - res.llf:.4f} below the slow search"
    for name, model in nested_models(table, family):
        nested = fit(model)
        if nested.converged and nested.llf > res.llf + TOLERANCE:
            yield f"{nested.llf - res.llf:.4f} below the nested model: {name}"
    if not has_errors(res):
        yield NO_ERRORS


def check_table(table: Table, family: str, n_starts: int) -> Verdict:
    """Fit one family to one table, and judge the fit."""
    began = time.process_time()
    res = fit(model_of(table, family))
    seconds = time.process_time() - began
    if res.mle_retvals["unbounded"]:
        ending = BELOW_SPIKE if res.converged else UNBOUNDED
    elif res.at_boundary:
        ending = "at a boundary"
    else:
        ending = "interior"
    faults = list(faults_of(table, family, res, slow_search(res.model, n_starts)))
    return Verdict(ending, faults, seconds)


def judge_in_chain(res: Any, nested_llf: float) -> Verdict:
    """Judge a default fit, given the highest log-likelihood of the models before it."""
    passed_over = res.mle_retvals["passed_over"]
    spike = res.mle_retvals["unbounded"]
    faults = []
    if res._fit.outcome.remote:
        ending = "remote"
    elif passed_over:
        ending = "passed over"
    else:
        ending = "highest"

    shortfall = nested_llf - res.llf
    if shortfall > TOLERANCE:
        if spike or shortfall < passed_over + TOLERANCE:
            ending = BELOW_NESTED
        else:
            faults.append(f"{shortfall:.4f} below a nested model")
    if passed_over and abs(fit(res.model).llf - res.llf - passed_over) > TOLERANCE:
        faults.append("highest=True is not higher by passed_over")

    if res.converged:
        if not has_errors(res):
            faults.append(NO_ERRORS)
    elif spike:
        ending = UNBOUNDED
    else:
        faults.append(f"ended as {res.mle_retvals['status']}")
    return Verdict(ending, faults)


def check_chain(chain: Chain) -> list[Verdict]:
    """Fit each model of a chain with the defaults, and judge the fits."""
    verdicts = []
    nested_llf = -math.inf
    for formulas in chain.models:
        model = BoxCoxElliptical.from_formula(data=chain.data, **formulas, **chain.options)
        res = fit(model, highest=False)
        verdicts.append(judge_in_chain(res, nested_llf))
        if res.converged:
            nested_llf = max(nested_llf, res.llf)
    return verdicts


def sweep_chains(source: Callable[[int], Iterator[Chain]], args: argparse.Namespace) -> int:
    """Report on the chains of nested models, and return the number of fits with a fault."""
    all_chains = list(source(args.seed))
    endings = Counter[str]()
    failed = 0
    results = Parallel(args.jobs, return_as="generator")(map(delayed(check_chain), all_chains))
    for number, (chain, verdicts) in enumerate(zip(all_chains, results, strict=True)):
        label = (number, chain.name, len(chain.data), chain.options["family"])
        for model, verdict in zip(chain.models, verdicts, strict=True):
            endings[verdict.ending] += 1
            if verdict.faults:
                failed += 1
            if verdict.faults or verdict.ending == BELOW_NESTED:
                print(*label, model, verdict.ending, *verdict.faults, sep="; ", flush=True)
    print(f"{endings.total()} fits in {len(all_chains)} chains:", dict(endings))
    print(f"{failed} with a fault")
    return failed


def is_excused(verdict: Verdict) -> bool:
    """Tell whether a fit is only too low, beside a spike on which a higher start may end."""
    return verdict.ending == BELOW_SPIKE and all("below" in fault for fault in verdict.faults)


def sweep_tables(source: Callable[[int], list[Table]], args: argparse.Namespace) -> int:
    """Report on the hard tables, and return the number of fits with a fault."""
    jobs = [(table, family) for table in source(args.seed) for family in FAMILIES]
    parallel = Parallel(args.jobs, return_as="generator")
    results = parallel(delayed(check_table)(table, family, args.starts) for table, family in jobs)
    verdicts = []
    for i, verdict in enumerate(results):
        verdicts.append(verdict)
        if verdict.faults:
            table, family = jobs[i]
            label = (i // len(FAMILIES), table.name, table.endog.shape, family)
            print(*label, *verdict.faults, sep="; ", flush=True)

    faulty = [verdict for verdict in verdicts if verdict.faults]
    excused = sum(is_excused(verdict) for verdict in faulty)
    failed = len(faulty) - excused
    print(f"{len(jobs)} fits:", dict(Counter(verdict.ending for verdict in verdicts)))
    print(f"{failed} with a fault; {excused} below another fit, with a spike reported")
    for i, family in enumerate(FAMILIES):
        seconds = [verdict.seconds for verdict in verdicts[i :: len(FAMILIES)]]
        print(f"{family}: median {np.median(seconds):.3f} s, longest {max(seconds):.1f} s")
    return failed


def main() -> int:
    sweeps = {
        "tables": partial(sweep_tables, tables),
        "incomplete": partial(sweep_tables, incomplete),
        "chains": partial(sweep_chains, chains),
        "varying": partial(sweep_chains, varying),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="chooses the tables")
    parser.add_argument("--starts", type=int, default=20, help="of the slow search")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=sweeps, help="run one part")
    args = parser.parse_args()
    failed = [sweep(args) for name, sweep in sweeps.items() if args.only in (None, name)]
    return 1 if any(failed) else 0


if __name__ == "__main__":
    raise SystemExit(main())

"""A request for endless work is refused before any of it is done, by the name of its argument."""

import numpy as np
import pytest

import bcell
from bcell import BoxCoxElliptical
from bcell.resampling import simulate

DATA = bcell.datasets.load_metals()[:200]
MODEL = BoxCoxElliptical.from_formula("lead ~ age", DATA, family="normal")
RES = MODEL.fit()
COUNTED = BoxCoxElliptical(DATA["lead"], family="normal", freq_weights=[10**9] * 200).fit()
MANY = np.linspace(0.01, 0.99, 10**5)
LAW = RES.get_distribution({"age": 50})


@pytest.mark.parametrize(
    ("job", "name", "limit"),
    [
        (lambda: RES.bootstrap(10**10), "nrep", "1,000,000"),
        (lambda: RES.bootstrap(np.int64(2**62), "parametric"), "nrep", "1,000,000"),
        (lambda: RES.bootstrap(2, n_jobs=10**6), "n_jobs", "4,096"),
        (lambda: simulate(LAW, 50, 10**10), "nrep", "1,000,000"),
        (lambda: simulate(LAW, 10**12, 2), "nobs", "500,000,000"),
        (lambda: RES.profile("lambda[lead]", range(10**10)), "values", "1,000,000"),
        (lambda: LAW.rvs((10**6, 10**6)), "size", "500,000,000"),
        (lambda: LAW.rvs(5, method="gibbs", thin=10**10), "thin", "100,000,000"),
        (lambda: bcell.cross_validate(MODEL, n_jobs=10**6), "n_jobs", "4,096"),
        (lambda: COUNTED.bootstrap(2, "parametric"), "freq_weights", "500,000,000"),
        (lambda: RES.predict({"age": MANY}, "quantile", MANY), "q", "500,000,000"),
        (lambda: RES.impute(n=10**9), "n", "100,000"),
        (lambda: RES.rvs(size=10**8), "size", "500,000,000"),
        (lambda: bcell.plots.worm(RES, by="age", bins=10**10), "bins", ""),
        (lambda: bcell.diagnostics.q_statistics(RES, "age", bins=10**10), "bins", ""),
    ],
)
def test_refusal(job, name, limit):
    with pytest.raises(ValueError, match=rf"\b{name}\b.* limit is {limit}"):
        job()

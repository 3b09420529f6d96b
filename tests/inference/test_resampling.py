"""The bootstrap, simulation studies, and running them on several workers."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import bcell
from bcell import BoxCoxElliptical, BoxCoxEllipticalDistribution, families
from bcell._inference.replicates import percentiles
from bcell.resampling import simulate

LOGNORMAL = {"family": "normal", "lmbda": 0}


@pytest.fixture(scope="module")
def table():
    """40 clusters of 5, with a strong effect of the cluster."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    logs = 1 + rng.normal(0, 0.5, 40)[site] + rng.normal(0, 0.2, 200)
    return pd.DataFrame({"y": np.exp(logs), "site": site, "x": rng.normal(size=200)})


@pytest.fixture(scope="module")
def fit(table):
    return BoxCoxElliptical.from_formula("y ~ 1", table, **LOGNORMAL).fit()


@pytest.mark.parametrize("method", ["cases", "clusters", "parametric"])
def test_error_of_a_mean(fit, table, method):
    groups, logs = "site" if method == "clusters" else None, np.log(table["y"])
    units = logs.groupby(table["site"]).mean() if groups else logs
    boot = fit.bootstrap(200, method, groups=groups, random_state=1)
    # The relative error of a deviation from 200 replicates is 5%; clusters double its size.
    assert_allclose(boot.bse["y:Intercept"], stats.sem(units, ddof=0), rtol=0.15)
    assert_allclose(boot.conf_int(0.1), boot.params.quantile([0.05, 0.95]).T)
    assert_allclose(boot.summary_frame()["estimate"], [logs.mean(), logs.var(ddof=0)], rtol=1e-6)


def test_predictions_are_percentiles_of_each_replicates_own(table):
    res = BoxCoxElliptical.from_formula("y ~ x", table, **LOGNORMAL).fit()
    boot, new = res.bootstrap(30, random_state=1), pd.DataFrame({"x": [2, np.nan]}, index=[7, 9])
    a, b, variance = boot.params.to_numpy().T
    centiles = stats.lognorm(np.sqrt(variance), scale=np.exp(a + 2 * b)).ppf(0.9)
    frame = boot.get_prediction(new, which="quantile", q=0.9).summary_frame(alpha=0.2)
    estimate = res.predict(new, which="quantile", q=0.9).iloc[0, 0]
    assert_allclose(
        frame.loc[7], [estimate, centiles.std(ddof=1), *np.quantile(centiles, [0.1, 0.9])]
    )
    assert frame.loc[9].isna().all()


@pytest.mark.parametrize("method", ["cases", "parametric"])
def test_a_counted_row_is_that_many_cases(table, method):
    res = BoxCoxElliptical(table["y"][:30], freq_weights=np.full(30, 9), **LOGNORMAL).fit()
    boot = res.bootstrap(100, method, random_state=2)
    assert_allclose(boot.bse.iloc[0], np.log(table["y"][:30]).std(ddof=0) / 270**0.5, rtol=0.2)


def test_sampling_weights_go_with_their_cases(table):
    weights = np.where(table["y"] > table["y"].median(), 5, 1)
    res = BoxCoxElliptical(table["y"], weights=weights, **LOGNORMAL).fit()
    means = res.bootstrap(50, random_state=1).params.iloc[:, 0]
    assert_allclose(means.mean(), np.average(np.log(table["y"]), weights=weights), atol=0.02)
    with pytest.raises(ValueError, match="sampling weights"):
        res.bootstrap(method="parametric")


def test_failures_are_counted(table):
    rare = table[:40].assign(rare=np.arange(40) == 0)
    res = BoxCoxElliptical.from_formula("y ~ rare", rare, **LOGNORMAL).fit()
    with pytest.warns(ConvergenceWarning, match="of 60 replicates failed.*identify") as caught:
        boot = res.bootstrap(60, random_state=1)
    assert caught[0].filename == __file__
    # A given case is missing from 36% of the samples.
    assert 12 <= boot.n_failed <= 32 and len(boot.params) == 60
    assert (boot.params.isna().all(axis=1) == (boot.status != "converged")).all()
    assert (boot.summary_frame()["failed"] == boot.params.isna().sum()).all()
    assert_allclose(boot.conf_int(), boot.params.dropna().quantile([0.025, 0.975]).T)


def test_limits_are_counted_and_keep_their_rank(table):
    boot = BoxCoxElliptical(table["y"], lmbda=0).fit().bootstrap(12, "parametric", random_state=1)
    limit = np.isinf(boot.params["df"])
    assert 0 < limit.sum() == boot.n_boundary == boot.at_boundary["df"] < 12
    assert ((boot.status == "boundary") == limit).all()
    lower, upper = boot.conf_int().loc["df"]
    assert lower < upper == boot.bse["df"] == np.inf


def test_the_ridge_gives_infinite_parameters_and_finite_centiles():
    y = np.random.default_rng(2).exponential(size=200) ** -0.5
    with pytest.warns(bcell.BoundaryWarning):
        boot = BoxCoxElliptical(y, family="normal", lmbda=-2).fit().bootstrap(10, random_state=1)
    assert boot.n_boundary and (boot.params[boot.status == "boundary"] == np.inf).all(axis=None)
    lower, upper = boot.get_prediction().conf_int()[0]
    # In the limit, y to the power -2 is half-normal.
    median = stats.halfnorm(scale=np.mean(y**-4) ** 0.5).median() ** -0.5
    assert 0.8 * median < lower < median < upper < 1.2 * median


def test_percentiles_with_infinities():
    values = np.array([[1, -np.inf, 1], [3, 0, np.nan], [np.inf, 2, 2]])
    expected = [[2, -np.inf, np.nan], [3, 0, np.nan], [np.inf, 1, np.nan]]
    assert_allclose(percentiles(values, [0.25, 0.5, 0.75]), expected)


def test_simulation_against_the_exact_sampling_law():
    law = BoxCoxEllipticalDistribution(8, 0, 0.8, families.Normal())
    frame = simulate(law, 50, 300, lmbda=0, random_state=1).summary_frame()
    exact = [stats.lognorm((0.8 / 50) ** 0.5, scale=8), stats.chi2(49, scale=0.8 / 50)]
    iqr = np.array([d.ppf(0.75) - d.ppf(0.25) for d in exact])
    assert_allclose(frame["true"], [8, 0.8])
    # Three standard errors of each figure at 300 replicates.
    assert_allclose(frame["IQR"], iqr, rtol=0.2)
    assert_allclose(frame["MAD"], iqr / 2, rtol=0.2)
    assert (abs(frame["MB"] + [8, 0.8] - [d.median() for d in exact]) < 0.16 * iqr).all()


def test_simulation_options():
    sigma = [[0.4, 0.1], [0.1, 0.3]]
    law = BoxCoxEllipticalDistribution([20, 15], [0.4, 0], sigma, families.StudentT(6))
    exact = simulate(law, 100, 2, lmbda=[None, 0], random_state=1)
    assert_allclose(exact.truth, [20, 15, 0.4, 0.4, 0.1, 0.3, 6])
    chain = {"method": "gibbs", "burn_in": 5}
    other = simulate(law, 100, 2, lmbda=0, family="slash", rvs_kwds=chain, random_state=1)
    assert np.isnan(other.summary_frame().loc["q", "MB"])
    with pytest.raises(ValueError, match="Too few rows"):
        simulate(law, 5)
    with pytest.raises(ValueError, match="'exact' or 'gibbs'"):
        simulate(law, 50, rvs_kwds={"method": "slice"})
    with pytest.raises(TypeError, match="get_distribution"):
        simulate(stats.norm(), 50)


def test_seeds(fit):
    first = fit.bootstrap(4, random_state=5).params
    assert first.equals(fit.bootstrap(6, random_state=5).params[:4])
    assert not first.equals(fit.bootstrap(4, random_state=6).params)
    rng = np.random.default_rng(1)
    once, again = (fit.bootstrap(2, random_state=rng).params for _ in range(2))
    assert not once.equals(again)
    assert once.equals(fit.bootstrap(2, random_state=np.random.default_rng(1)).params)


def test_progress(fit, capsys):
    fit.bootstrap(3)
    assert capsys.readouterr() == ("", "")
    fit.bootstrap(3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_bad_arguments(fit):
    for keywords, message in [
        ({"nrep": 1}, "nrep"),
        ({"method": "nm"}, "'parametric'"),
        ({"method": "clusters"}, "needs groups"),
        ({"method": "cases", "groups": "site"}, "ignore groups"),
        ({"groups": [1, 2]}, "2 values"),
        ({"random_state": -1}, "random_state"),
        ({"n_jobs": 1.5}, "n_jobs"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.bootstrap(**keywords)
    with pytest.raises(ValueError, match="same groups"):
        fit.model.fit(cov_type="cluster", cov_kwds={"groups": "site"}).bootstrap()


@pytest.fixture(scope="module")
def many_fits(table):
    formula, names = "y ~ f(x)", {"f": lambda x: x**2}
    res = BoxCoxElliptical.from_formula(formula, table, eval_env=names, family="normal").fit()
    law = res.get_distribution({"x": 0})

    def run(**jobs):
        fits = bcell.fit_candidates(formula, table, eval_env=names, families="normal", **jobs)
        return [
            bcell.compare(fits),
            res.bootstrap(4, groups="site", random_state=3, **jobs).params,
            res.bootstrap(4, "parametric", random_state=3, **jobs).params,
            simulate(law, 100, 4, random_state=3, **jobs).params,
        ]

    serial = run()

    def check(**jobs):
        for ours, expected in zip(run(**jobs), serial, strict=True):
            assert_frame_equal(ours, expected, check_exact=True)

    return check


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_give_the_same_numbers(many_fits, backend):
    with parallel_config(backend=backend):
        many_fits(n_jobs=2)


def test_a_dask_cluster_gives_the_same_numbers(many_fits, tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves its health pages even with no dashboard.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
        parallel_config(backend="dask"),
    ):
        many_fits(progress=True)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 4

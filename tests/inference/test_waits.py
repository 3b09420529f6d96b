"""The short ways to bootstraps, profiles and intervals agree with the long; long work shows."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bcell
from bcell import BoxCoxElliptical, families
from bcell._util import parallel as _parallel
from bcell._util import progress as _progress

DIET = bcell.datasets.load_diet().dropna().query("protein > 0 and fiber > 0 and fat > 0")
MEN = DIET.query("sex == 'Male' and age >= 60")


def test_replicates_are_fits_to_their_samples():
    """Some of these samples have a strongly truncated maximum, and the fit itself has not."""
    rows = MEN[:250]
    res = BoxCoxElliptical.from_formula("protein ~ age", rows).fit()
    boot, found = res.bootstrap(20, random_state=0), []
    for seed in _parallel.seeds(0, 20):
        counts = np.random.default_rng(seed).multinomial(250, np.full(250, 1 / 250))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bcell.BoundaryWarning)
            own = BoxCoxElliptical.from_formula("protein ~ age", rows, freq_weights=counts).fit()
        found.append(own.params[["protein:age", "lambda[protein]"]])
    assert_allclose(boot.params[["protein:age", "lambda[protein]"]], found, atol=1e-3)
    assert res.lmbda.iloc[0] < 1 < boot.params["lambda[protein]"].max()


def test_a_profile_is_the_fits_with_the_parameter_held():
    y = DIET[["protein", "fiber", "fat"]][:1000]
    res = BoxCoxElliptical(y).fit()
    low, high = res.profile_interval("lambda[fat]")
    held = [BoxCoxElliptical(y, lmbda={"fat": value}).fit().llf for value in (low, high, -0.5)]
    assert_allclose(held[:2], res.llf - 1.920729, atol=1e-3)
    assert_allclose(res.profile("lambda[fat]", [-0.5])["llf"], held[2], atol=1e-5)
    expected = BoxCoxElliptical(y, family=families.StudentT(8)).fit().llf
    assert_allclose(res.profile("df", [8])["llf"], expected, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"lmbda": {"fiber": 0}},
        {"family": "normal", "dispersion": "~ bmi", "correlation": "~ bmi", "lmbda": "~ bmi"},
    ],
    ids=["constant", "varying"],
)
def test_the_error_of_a_joint_probability_is_the_delta_methods(options):
    model = BoxCoxElliptical.from_formula("protein + fiber + fat ~ bmi", MEN, **options)
    res, new = model.fit(), {"bmi": [22, 35, 22]}
    box = {"lower": {"fiber": 8, "fat": 30}, "upper": {"protein": 70, "fiber": 25}}

    def chance(params, bmi):
        def at(which):
            return np.ravel(model.predict(params, {"bmi": bmi}, which=which))

        corr, (j, k) = np.eye(3), np.triu_indices(3, 1)
        corr[j, k] = corr[k, j] = at("correlation")
        family = families.StudentT(params["df"]) if "df" in params else "normal"
        sigma = corr * np.outer(at("scale"), at("scale"))
        law = bcell.BoxCoxEllipticalDistribution(at("mu"), at("lmbda"), sigma, family)
        return law.probability([0, 8, 30], [70, 25, np.inf])

    steps = 1e-4 * np.linalg.cholesky(res.cov_params()).T
    slopes = [(chance(res.params + s, 35) - chance(res.params - s, 35)) / 2e-4 for s in steps]
    found = res.probability(new, joint=True, alpha=0.05, **box)
    assert_allclose(found.iloc[1, :2], [chance(res.params, 35), np.linalg.norm(slopes)], rtol=1e-5)
    assert_allclose(found.iloc[0], found.iloc[2])


def test_long_work_shows_one_bar_to_a_person(monkeypatch, capsys):
    model = BoxCoxElliptical(MEN[["protein", "fiber"]], family="normal")
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    res = model.fit()
    assert capsys.readouterr() == ("", "")

    monkeypatch.setattr(_progress, "_watched", lambda: True)
    for label, work in {
        "fit": model.fit,
        "profile": lambda: res.profile("lambda[fiber]"),
        "profile interval": lambda: res.profile_interval("lambda[fiber]"),
        "integrals": res.zscores,
        "means": lambda: res.predict(which="mean", trim=0.99),  # with integrals inside
        "bootstrap": lambda: res.bootstrap(3),
    }.items():
        work()
        lines = capsys.readouterr().err.replace("\n", "\r").split("\r")
        assert {line.split(":")[0] for line in lines if line.strip()} == {label}
    res.bootstrap(3, progress=False)
    assert capsys.readouterr() == ("", "")

"""A penalised fit depends on the cases, and not on the order in which the table has them."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell import BoundaryWarning, BoxCoxElliptical, datasets

CURVES_AND_SITES = "alcohol ~ sex + s(age, by=sex) + re(site)"
MODELS = {
    "zeros": (CURVES_AND_SITES, {"zeros": True}),
    "limit": ("fiber ~ s(age)", {"censor_below": 10, "dispersion": "~ s(age)"}),
    "gaps": ("protein + patchy ~ s(age)", {"missing": "marginalize"}),
    "weights": ("alcohol ~ s(age)", {"zeros": "~ s(age)", "weights": "weight"}),
    "groups of five": ("peaked ~ s(age) + re(household)", {}),
}


@pytest.fixture(scope="module")
def adults():
    table = datasets.load_diet().dropna().query("protein > 0").sample(400, random_state=1)
    rng, rows = np.random.default_rng(1), np.arange(400)
    return table.assign(
        site=rows % 12,
        household=rows // 5,
        weight=rng.uniform(1, 3, 400),
        patchy=table["energy"].mask(rows % 4 == 0),
        peaked=np.exp(np.sin(table["age"] / 15) + 0.3 * rng.laplace(size=400)),
    )


def fit(formula, table, family, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpecificationWarning)  # of small groups
        warnings.simplefilter("ignore", BoundaryWarning)
        return BoxCoxElliptical.from_formula(formula, table, family=family, **options).fit()


@pytest.mark.parametrize("family", ["t", "powerexp"])
@pytest.mark.parametrize("model", MODELS)
def test_a_shuffled_table_gives_the_same_centiles_and_errors(adults, model, family):
    formula, options = MODELS[model]
    first, second = (
        fit(formula, adults.sample(frac=1, random_state=seed), family, options).get_prediction(
            adults[:30], which="quantile", q=0.95
        )
        for seed in (0, 1)
    )
    assert_allclose(first.predicted, second.predicted, rtol=1e-5)
    assert_allclose(first.se, second.se, rtol=1e-3)


@pytest.mark.parametrize("maxiter", range(3, 9))
def test_degrees_of_freedom_are_never_negative_on_the_way(adults, maxiter):
    """They were, where a weak penalty on the sites left the quadratic model without a maximum."""
    model = BoxCoxElliptical.from_formula(CURVES_AND_SITES, adults, zeros=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        res = model.fit(maxiter=maxiter, warn_convergence=False)
    unpenalised = 6  # two of mu, lambda, the scale, df and the share of zeros
    assert unpenalised - 1 <= res.df_modelwc <= len(res.params) + 12


def test_the_band_of_a_sharply_peaked_law_covers_its_median():
    """The curvature at the few cases next to the curve made it cover in under 90%."""
    grid, covered = np.linspace(0.05, 0.95, 19), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = np.r_[0, 1, rng.random(298)]
        y = np.exp(np.sin(6 * x) + 0.2 * stats.gennorm(0.8).rvs(300, random_state=rng))
        res = fit("y ~ s(x)", {"x": x, "y": y}, "powerexp", {"lmbda": 0})
        lower, upper = np.log(res.get_prediction({"x": grid}).conf_int().to_numpy().T)
        covered.append((lower < np.sin(6 * grid)) & (np.sin(6 * grid) < upper))
    assert 0.92 < np.mean(covered) < 0.99

"""Saving, loading and removing data."""

import copy
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from statsmodels.iolib import load_pickle

import bcell
from bcell import BoxCoxElliptical, families

DATA = Path(__file__).parents[1] / "data"
NEW = pd.DataFrame({"age": [5, 11], "sex": ["Male", "Female"], "shift": [0.0, 0.1]})


@pytest.fixture(scope="module")
def growth():
    table = bcell.datasets.load_growth()[:200]
    rng = np.random.default_rng(0)
    return table.assign(shift=rng.normal(0, 0.02, 200), count=rng.integers(1, 4, 200))


@pytest.fixture(scope="module")
def fit(growth):
    return BoxCoxElliptical.from_formula(
        ["height ~ bs(age, df=4) + sex", "weight ~ center(np.log(age))"],
        growth,
        dispersion="~ sex",
        offset="shift",
        freq_weights="count",
    ).fit(cov_type="cluster", cov_kwds={"groups": growth.index // 4}, use_t=True)


def centiles(res, new=NEW):
    return res.get_prediction(new, which="quantile", q=0.9).summary_frame()


def saved(res, **keywords):
    file = io.BytesIO()
    res.save(file, **keywords)
    return file.getvalue()


class OnlyPublicNames(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("bcell", "from_state")
        return super().find_class(module, name)


@pytest.mark.parametrize(
    "trip",
    [
        lambda res: OnlyPublicNames(io.BytesIO(pickle.dumps(res))).load(),
        lambda res: type(res).load(io.BytesIO(saved(res))),
        lambda res: bcell.from_state(json.loads(json.dumps(res.to_state(), allow_nan=False))),
        copy.deepcopy,
    ],
    ids=["pickle", "save", "json", "deepcopy"],
)
def test_round_trip(fit, trip):
    back = trip(fit)
    assert_frame_equal(centiles(back), centiles(fit), check_exact=True)
    assert_frame_equal(back.resid, fit.resid)
    assert str(back.summary()) == str(fit.summary())
    assert back.mle_retvals == fit.mle_retvals
    assert_allclose(back.model.loglike(back.params), fit.llf, rtol=1e-10)


def test_paths_and_statsmodels_loader(fit, tmp_path):
    fit.save(tmp_path / "fit.pickle")
    assert bcell.load(str(tmp_path / "fit.pickle")).params.equals(fit.params)
    assert load_pickle(tmp_path / "fit.pickle").params.equals(fit.params)


def test_without_data_the_file_does_not_grow_with_the_cases(growth):
    table = growth.set_axis([f"child{i}" for i in range(200)])
    small, large = (
        BoxCoxElliptical.from_formula("weight ~ age", rows, family="normal").fit()
        for rows in (table, pd.concat([table] * 10))
    )
    assert b"child17" in saved(small)
    assert b"child" not in saved(small, remove_data=True)
    assert abs(len(saved(large, remove_data=True)) - len(saved(small, remove_data=True))) < 10
    assert small.model.endog is not None


def test_unused_columns_are_never_stored(growth):
    res = BoxCoxElliptical.from_formula("weight ~ age", growth.assign(name="secret"), lmbda=0).fit()
    assert b"secret" not in saved(res)


def test_remove_data(fit):
    res = copy.copy(fit)
    model, llnull = res.model, res.llnull
    res.remove_data()
    assert model.endog is not None and res.model.endog is None
    for bare in (res, pickle.loads(pickle.dumps(res))):
        assert_frame_equal(centiles(bare), centiles(fit), check_exact=True)
        assert str(bare.summary()) == str(fit.summary())
        assert bare.t_test("height:sex[T.Male]").pvalue == fit.t_test("height:sex[T.Male]").pvalue
        assert bare.llnull == llnull
        assert bcell.compare([bare, fit])["delta_aic"].tolist() == [0, 0]
        for needs_data in (bare.predict, bare.bootstrap, lambda r=bare: r.profile("df")):
            with pytest.raises(ValueError, match="remove_data"):
                needs_data()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"ç{i}" for i in range(40)], name="id"),
        pd.Index([i if i % 2 else str(i) for i in range(40)]),
        pd.date_range("2020-10-20", periods=40, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.CategoricalIndex(list("ab") * 20, categories=["b", "a"], ordered=True),
        pd.MultiIndex.from_product([["a", "b"], range(20)], names=["site", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_index_and_column_type(growth, index):
    table = growth[:40].convert_dtypes().astype({"sex": "category"}).set_axis(index)
    res = BoxCoxElliptical.from_formula("weight ~ age + sex", table, family="normal", lmbda=0).fit()
    back = bcell.from_state(json.loads(json.dumps(res.to_state())))
    assert back.resid.index.equals(index) and back.resid.index.names == index.names
    assert type(back.resid.index) is type(index)
    assert back.model.data.frame.to_dict("list") == res.model.data.frame.to_dict("list")


def test_every_family(family, growth):
    res = BoxCoxElliptical(growth["weight"].dropna().to_numpy(), family=family, lmbda=0).fit()
    try:
        back = pickle.loads(pickle.dumps(res))
    except pickle.PicklingError:
        # The generator is defined in a conftest, which has no importable name.
        assert isinstance(family, families.CustomGenerator)
        back = copy.deepcopy(res)
    assert isinstance(back.params, np.ndarray)
    assert_array_equal(centiles(back, None), centiles(res, None))


def test_independent_fits(growth):
    res = bcell.fit_candidates("height + weight ~ age", growth, families="normal")["Ind-BCN"]
    for back in (
        bcell.load(io.BytesIO(saved(res, remove_data=True))),
        bcell.from_state(res.to_state()),
        pickle.loads(pickle.dumps(res)),
    ):
        assert_frame_equal(back.predict(NEW), res.predict(NEW))
        assert bcell.compare([back, res])["delta_aic"].tolist() == [0, 0]


def test_a_function_without_a_name_fails_before_the_file_is_touched(growth, tmp_path):
    model = BoxCoxElliptical.from_formula(
        "weight ~ f(age)", growth, lmbda=0, eval_env={"f": lambda x: x}
    )
    (path := tmp_path / "fit.pickle").write_text("earlier")
    with pytest.raises(pickle.PicklingError, match="top level of a module"):
        model.fit().save(path)
    assert path.read_text() == "earlier"


def test_bad_files_and_states(fit):
    state = fit.to_state(remove_data=True)
    for bad, message in [
        (state | {"format": 3}, "Upgrade bcell"),
        (state | {"params": [0.0, *state["params"][1:]]}, "does not reproduce"),
        ({k: v for k, v in state.items() if k != "model"}, "lacks the entry 'model'"),
        ("fit.pickle", "bcell.load"),
    ]:
        with pytest.raises(ValueError, match=message):
            bcell.from_state(bad)
    for content in (saved(fit)[:500], b"", json.dumps(state).encode()):
        with pytest.raises(ValueError, match="cut short"):
            bcell.load(io.BytesIO(content))
    with pytest.raises(TypeError, match="holds a list"):
        bcell.load(io.BytesIO(pickle.dumps([])))


def test_format_1_still_opens():
    """The files are the record of a released format. If this fails, mend the reader."""
    with (DATA / "format1.pickle").open("rb") as file:
        fits = OnlyPublicNames(file).load()
    for name, then in json.loads((DATA / "format1_expected.json").read_text()).items():
        res = fits[name]
        assert_allclose(centiles(res, then["new"]), then["centile"], rtol=1e-5)
        assert res.at_boundary == then["at_boundary"]
        assert f"{then['llf']:.3f}" in str(res.summary())
    assert_allclose(fits["ridge"].predict().iloc[0, 0], 10.39241, rtol=1e-5)
    assert_allclose(fits["with data"].model.fit().llf, fits["with data"].llf, rtol=1e-9)


VARIED = {
    f"{name}, {path.stem[:7]}": fit
    for path in sorted(DATA.glob("format*_varied.json"))
    for name, fit in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", VARIED)
def test_varied_fits_of_every_format_give_the_answers_that_they_gave(name):
    res, new, then = bcell.from_state(VARIED[name]["state"]), *list(VARIED[name].values())[1:]
    levels = {"which": "quantile", "q": [0.03, 0.5, 0.97]}
    by_row = {
        "quantiles": lambda: res.predict(new, **levels),
        "mu": lambda: res.predict(new, "mu"),
        "zscores": lambda: res.zscores(new),
        "joint_score": lambda: res.joint_score(new),
    }
    # The corner's recorded answers rest on a K of 0.0025 that was off by 2e-10.
    error = 10 if name == "corner, format1" else 1
    for key in by_row.keys() & then.keys():
        assert_allclose(np.asarray(by_row[key]())[:3], then[key], rtol=1e-7 * error, err_msg=key)
    if "se" in then:
        found = np.asarray(res.get_prediction(new, **levels).se)[:3]
        assert_allclose(found, then["se"], rtol=1e-4 * error)
    assert_allclose(res.params, then["params"], rtol=1e-6)
    assert_allclose(res.bse, then["bse"], rtol=1e-6)
    assert_allclose(res.conf_int(), then["conf_int"], rtol=1e-6)
    assert (res.llf, res.at_boundary) == (then["llf"], then["at_boundary"])
    assert list(getattr(res.params, "index", [])) == then["names"]
    tables = then["summary"].partition("Notes:")[0]
    assert str(res.summary()).startswith(tables)


ADDITIONS = json.loads((DATA / "format2_additions.json").read_text())


@pytest.mark.parametrize("name", ADDITIONS)
def test_the_optional_entries_of_format_2_still_open(name):
    """The file is the record of a released format. If this fails, mend the reader."""
    then = ADDITIONS[name]
    res = bcell.from_state(then["state"])
    found = res.get_prediction(then["new"], which="quantile", q=0.9)
    assert_allclose(found.predicted, then["centiles"], rtol=1e-7)
    assert_allclose(found.se, then["se"], rtol=1e-4)
    assert res.llf == then["llf"]
    if "resid" in then:
        assert_allclose(res.resid[:3], then["resid"], rtol=1e-7)
        assert repr(res.resid.index[:2].tolist()) == then["index"]


def test_a_stored_range_still_warns_without_the_data():
    res = bcell.from_state(ADDITIONS["ranges"]["state"])
    with pytest.warns(UserWarning, match="'age' .* outside its fitted range, 8 to 19, for 'waist'"):
        res.predict({"age": 3})

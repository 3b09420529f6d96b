"""A table from pandas.read_sas gives the clean table's result, or a message with the cause."""

import io
import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell import BoxCoxElliptical, datasets

PLAIN = {"family": "normal", "lmbda": 0}
ROWS = np.arange(120)
CLEAN = datasets.load_metals()[:120].assign(
    drinks=lambda table: table["manganese"].mask(ROWS % 4 == 0, 0),
    children=ROWS % 3 * 1.0,
    smoker=ROWS % 5 // 3 * 1.0,
)


def zero_as_pandas_reads_it():
    """Write a SAS transport file with the one value 0, and read it back."""

    def header(kind, tail="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{tail}  "

    stamp = "01JAN20:00:00:00"
    records = [
        header("LIBRARY"),
        f"{'SAS     SAS     SASLIB  9.4     Linux':64}{stamp}",
        stamp,
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        f"{'SAS     DEMO    SASDATA 9.4     Linux':64}{stamp}",
        stamp,
        header("NAMESTR", "000000000100000000000000000000"),
    ]
    variable = struct.pack(">hhhh8s", 1, 0, 8, 1, b"X       ").ljust(160, b"\0")
    start = "".join(record.ljust(80) for record in records).encode()
    file = start + variable + header("OBS").encode() + bytes(8).ljust(80)
    return pd.read_sas(io.BytesIO(file), format="xport")["X"][0]


ZERO = 16.0**-65
SAS = CLEAN.replace({name: {0: ZERO} for name in ("drinks", "children", "smoker")})
BYTES = CLEAN.assign(sex=[sex.encode() for sex in CLEAN["sex"]])


def model(formula, table, **options):
    return BoxCoxElliptical.from_formula(formula, table, **PLAIN, **options)


def assert_same_model(found, expected):
    assert found.exog_names == expected.exog_names
    params = np.linspace(0.3, 0.1, len(expected.exog_names))
    assert_allclose(found.loglike(params), expected.loglike(params), rtol=1e-14)


def test_the_zero_of_a_transport_file_is_a_zero():
    table = CLEAN.replace({"drinks": {0: zero_as_pandas_reads_it()}})
    share = model("drinks ~ 1", table, zeros=True).fit().predict(which="zero")
    assert_allclose(np.ravel(share), 0.25)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("drinks ~ smoker", {"zeros": "~ I(children == 0)"}),
        ("I(drinks / 14) ~ 1", {"zeros": True}),
        ("drinks ~ 1", {"censor_below": 5}),
        ("lead ~ C(children) + I(drinks > 0)", {}),
        ("lead ~ smoker.astype(bool)", {"offset": "children"}),
        ("lead ~ 1", {"weights": "children"}),
        ("lead ~ 1", {"freq_weights": "children"}),
        ("lead ~ 1", {"censor_above": "children"}),
        ("drinks ~ 1", {"subset": lambda table: table["drinks"] > 0}),
    ],
)
def test_formulas_read_it_as_zero(formula, options):
    before = SAS.copy()
    assert_same_model(model(formula, SAS, **options), model(formula, CLEAN, **options))
    pd.testing.assert_frame_equal(SAS, before, check_exact=True)


@pytest.mark.parametrize("dtype", ["Float64", object, "category"])
def test_in_any_type_of_column(dtype):
    formula = "drinks ~ I(children == 0)"
    table = SAS.astype({"drinks": dtype, "children": dtype})
    assert_same_model(model(formula, table, zeros=True), model(formula, CLEAN, zeros=True))


def test_after_a_spreadsheet_has_rounded_it():
    table = CLEAN.replace({"drinks": {0: 5.4e-79}})
    assert_same_model(
        model("drinks ~ 1", table, zeros=True), model("drinks ~ 1", CLEAN, zeros=True)
    )


def test_arrays_masks_and_flags():
    def arrays(table):
        exog = np.c_[np.ones(120), table["smoker"]]
        counts = table["children"].to_numpy()
        return BoxCoxElliptical(table["drinks"], exog, zeros=True, freq_weights=counts, **PLAIN)

    assert_array_equal(arrays(SAS).exog, arrays(CLEAN).exog)
    assert_same_model(arrays(SAS), arrays(CLEAN))
    assert len(model("lead ~ 1", SAS, subset=SAS["smoker"]).endog) == 48
    with pytest.raises(ValueError, match=r"only 0 and 1.*column == 1"):
        model("lead ~ 1", SAS, censor_below="smoker")


def test_new_cases():
    res = model("drinks + lead ~ I(children == 0) + C(smoker)", CLEAN, zeros=True).fit()
    for rows in slice(0, 1), slice(0, 8):
        assert_array_equal(res.logpdf(SAS[rows]), res.logpdf(CLEAN[rows]))
        assert_array_equal(res.zscores(SAS[rows]), res.zscores(CLEAN[rows]))
    filled = [res.impute(table[:8].assign(lead=np.nan)) for table in (SAS, CLEAN)]
    assert_array_equal(*filled)
    with pytest.warns(ValueWarning, match="'lead' has 1 value next to 0.*5.4e-79"):
        res.logpdf(CLEAN[:1].assign(lead=ZERO))


def test_a_response_without_a_zero_model_warns_and_the_advice_works():
    with pytest.warns(ValueWarning, match=r"'drinks' has 30 values next to 0.*5\.4e-79"):
        res = model("drinks ~ 1", SAS).fit()
    assert "read_sas" in str(res.summary())
    per_year = SAS["drinks"] / SAS["age"]
    with pytest.warns(ValueWarning, match=r"column\.mask\(column\.abs\(\) < 1e-39, 0\)"):
        BoxCoxElliptical(per_year, zeros=True)
    mended = BoxCoxElliptical(per_year.mask(per_year.abs() < 1e-39, 0), zeros=True, **PLAIN)
    assert_same_model(mended, BoxCoxElliptical(CLEAN["drinks"] / SAS["age"], zeros=True, **PLAIN))


def test_its_logarithm_is_named():
    with pytest.raises(ValueError, match=r"40 infinite values.*5\.4e-79.*'children' count as 0"):
        model("lead ~ np.log(children)", SAS)
    with pytest.warns(ValueWarning, match=r"'dose' has 30 values next to 0.*'np\.log\(dose\)'"):
        model("lead ~ np.log(dose)", SAS.assign(dose=SAS["drinks"] / 14))
    with pytest.warns(ValueWarning, match="The offset is -180.218 in 40 rows.*logarithm"):
        model("lead ~ 1", SAS, offset=np.log(SAS["children"]))


@pytest.mark.parametrize("unit", [ZERO, 1e-79, 1e-70, 1e-39])
def test_a_tiny_scale_is_left_alone(unit):
    lead = CLEAN["lead"].mask(ROWS == 0, 1.0).mask(ROWS == 1, 5.4) * unit
    found = model("lead ~ np.log(copy)", CLEAN.assign(lead=lead, copy=lead[::-1].to_numpy()))
    assert_array_equal(np.ravel(found.endog), lead)
    assert_allclose(found.exog[:, 1], np.log(lead[::-1]))


def test_bytes():
    with pytest.raises(ValueWarning, match=r"'sex' has b'Male'.*bytes.*encoding="):
        model("lead ~ I(sex == 'Male')", BYTES)
    with pytest.raises(ValueError, match=r"Did you mean b'Male'.*bytes.*encoding="):
        model("lead ~ sex", BYTES).fit().predict({"sex": "Male"})
    with pytest.warns(ValueWarning, match="'sex' has a blank label, b''"):
        model("lead ~ sex", BYTES.assign(sex=BYTES["sex"].mask(ROWS < 9, b"")))
    cells = [b"<1" if value <= 1 else b"%r" % value for value in CLEAN["lead"].tolist()]
    assert_same_model(
        model("lead ~ 1", CLEAN.assign(lead=cells)), model("lead ~ 1", CLEAN, censor_below=1)
    )

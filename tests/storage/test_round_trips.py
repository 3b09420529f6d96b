"""Whatever is saved loads, for every type that pandas can hold and wherever it stands."""

import datetime as dt
import io
import json
import uuid
import zoneinfo
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical
from bcell._tables import json_values as plain

pa = pytest.importorskip("pyarrow")
ROWS = 24
STEPS = np.arange(4)
#: They span a change of the clocks in Paris.
DATES = pd.date_range("2020-10-23", periods=4)


def paris_of_dateutil():
    """Return dateutil's zone, or the standard one if pandas is too old for this dateutil."""
    try:
        return DATES.tz_localize(tz.gettz("Europe/Paris")).tz
    except AttributeError:
        return zoneinfo.ZoneInfo("Europe/Paris")


ZONES = {
    "UTC": dt.timezone.utc,
    "by name": "Europe/Paris",
    "zoneinfo": zoneinfo.ZoneInfo("America/St_Johns"),
    "offset": dt.timezone(dt.timedelta(hours=-3, minutes=-30)),
    "named offset": dt.timezone(dt.timedelta(hours=1), "CET"),
    "tzutc": tz.tzutc(),
    "tzfile": paris_of_dateutil(),
    "tzoffset": tz.tzoffset("IST", 19800),
    "tzlocal": tz.tzlocal(),
}


def objects(values):
    return pd.Series(list(values), dtype=object)


def arrow(values, kind):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


#: Four distinct values of each type.
NUMBERS = {
    **{
        name: pd.Series(STEPS + 1).astype(name)
        for name in (
            *("int8", "uint8", "uint64", "float16", "float32", "longdouble", "Int8", "UInt64"),
            *("Float32", "int16[pyarrow]", "float[pyarrow]", "Sparse[int]", "Sparse[float]"),
        )
    },
    "thirds": pd.Series((STEPS + 1).astype(np.longdouble) / 3),
    "Decimal": objects(Decimal(int(step)) / 8 for step in STEPS),
    "Fraction": objects(Fraction(int(step), 3) for step in STEPS),
    "Arrow decimal": arrow([Decimal(int(step)) / 4 for step in STEPS], pa.decimal128(5, 2)),
}
LABELS = {
    **{
        name: pd.Series(["a", "é\n", "c'", "\\d"]).astype(name)
        for name in ("object", "str", "string", "string[pyarrow]", "large_string[pyarrow]")
    },
    **{f"dates {unit}": pd.Series(DATES.as_unit(unit)) for unit in ("s", "ms", "us", "ns")},
    **{f"dates {name}": pd.Series(DATES.tz_localize(zone)) for name, zone in ZONES.items()},
    **{
        f"periods {name}": pd.Series(pd.period_range("2020", periods=4, freq=name))
        for name in ("D", "2M", "Q-MAR", "W")
    },
    "large identifiers": pd.Series(STEPS + 2**60, dtype="Int64"),
    "unsigned identifiers": pd.Series(STEPS.astype("uint64") + np.uint64(2**63)),
    "far dates": pd.Series(np.array(["1200", "1500", "2500", "9000"], dtype="datetime64[s]")),
    "durations": pd.Series(pd.to_timedelta(STEPS - 1, unit="D").as_unit("ms")),
    "nanoseconds": pd.Series(pd.to_timedelta(STEPS - 1, unit="ns")),
    "centuries": pd.Series((STEPS * 10**10).astype("timedelta64[s]")),
    "intervals": pd.Series(pd.interval_range(0, 4, closed="left")),
    "open intervals": pd.Series(pd.IntervalIndex.from_breaks([-np.inf, 0, 0.1, 1, np.inf])),
    "intervals of dates": pd.Series(
        pd.IntervalIndex.from_breaks(pd.date_range("2020-10-23", periods=5, tz=ZONES["tzfile"]))
    ),
    "intervals of durations": pd.Series(pd.interval_range(pd.Timedelta(0), periods=4)),
    "date": objects(DATES.date),
    "datetime": objects(DATES.tz_localize(ZONES["tzfile"]).to_pydatetime()),
    "time": objects(dt.time(int(step), 30) for step in STEPS),
    "timedelta": objects(dt.timedelta(int(step), 0, 1) for step in STEPS),
    "bytes": objects(bytes([255, 97 + step]) for step in STEPS),
    "tuples": objects((int(step), "a") for step in STEPS),
    "frozensets": objects(frozenset([int(step)]) for step in STEPS),
    "UUID": objects(uuid.UUID(int=int(step) << 100) for step in STEPS),
    "mixed": objects(["a", "b", 2.5, (1, None)]),
    "Arrow text": arrow(list("abcd"), pa.string()),
    "Arrow bytes": arrow([b"a", b"b", b"c", b"\xff"], pa.binary()),
    "Arrow dates": arrow(DATES.date, pa.date32()),
    "Arrow times": arrow([dt.time(int(step)) for step in STEPS], pa.time32("s")),
    "Arrow stamps": arrow(STEPS * 10**10, pa.timestamp("ms", "Europe/Paris")),
    "Arrow durations": arrow(STEPS, pa.duration("s")),
}
TYPES = NUMBERS | LABELS
#: Pandas has no index of these, and so no categories.
NO_INDEX = ("float16", "longdouble", "thirds")
NAMES = [None, "", "a b", "é", 0, 2.5, ("a", 1), b"x", True, DATES[0], dt.date(2020, 1, 1)]


def by_pickle(res, remove_data):
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    return bcell.load(io.BytesIO(file.getvalue()))


def by_json(res, remove_data):
    text = json.dumps(res.to_state(remove_data), allow_nan=False, sort_keys=True)
    return bcell.from_state(json.loads(text))


def drawn(name, rng):
    """Return a column that has each of a type's values, at times as categories."""
    values = TYPES[name]
    column = values.take(rng.permutation(ROWS) % 4).reset_index(drop=True)
    if name not in NO_INDEX and "Sparse" not in name and rng.random() < 0.3:
        return column.astype(pd.CategoricalDtype(pd.Index(values), ordered=rng.random() < 0.5))
    return column


def index_of(name, rng):
    """Return row labels of a type, at times with a gap or as one of two levels."""
    column = drawn("int8" if name in NO_INDEX else name, rng)
    if rng.random() < 0.3 and "Sparse" not in name:
        column = column.reindex([-1, *range(1, ROWS)])
    names = [NAMES[i] for i in rng.choice(len(NAMES), 2, replace=False)]
    index = pd.Index(column, dtype=column.dtype, tupleize_cols=False).set_names(names[:1])
    if rng.random() < 0.3 and "Sparse" not in name:
        return pd.MultiIndex.from_arrays([index, np.arange(ROWS) ** 2], names=names)
    return index


def check_round_trips(name, rng):
    table = pd.DataFrame({"y": rng.lognormal(size=ROWS), "x": drawn(name, rng)})
    table.index = index_of(name, rng)
    # A dropped row makes the index of the fit another one than the table's.
    table.iloc[-1, 0] = np.nan
    terms = ["C(x)", "C(x)", "re(x)"]
    if name in NUMBERS and table["x"].dtype != "category":
        terms = ["x", "x", "poly(x, 2)", *terms]
    formula = f"y ~ {rng.choice(terms)}"
    res = BoxCoxElliptical.from_formula(formula, table, family="normal", lmbda=0).fit()
    with_data, without_data = rng.permutation([by_pickle, by_json])

    whole = with_data(res, remove_data=False)
    assert_frame_equal(whole.resid, res.resid, check_exact=True)
    assert whole.model.data.frame["x"].tolist() == res.model.data.frame["x"].tolist()
    for loaded in whole, without_data(res, remove_data=True):
        assert_allclose(loaded.predict(table.iloc[:-1]), res.fittedvalues, rtol=1e-10)


@pytest.mark.parametrize("name", TYPES)
def test_every_type_as_covariate_levels_groups_and_index(name):
    check_round_trips(name, np.random.default_rng(list(TYPES).index(name)))


@pytest.mark.parametrize("name", [name for name in TYPES if name not in NO_INDEX][::4])
def test_types_as_the_labels_of_columns(name):
    values = np.random.default_rng(0).lognormal(size=(ROWS, 4))
    table = pd.DataFrame(values, columns=pd.Index(TYPES[name], tupleize_cols=False))
    exog = table.iloc[:, 1:]
    res = BoxCoxElliptical(table.iloc[:, :1], exog, family="normal", lmbda=0).fit()
    loaded = by_json(res, remove_data=True)
    predicted = loaded.predict(exog.iloc[:, ::-1])
    assert list(predicted.columns) == list(table.columns[:1])
    assert_allclose(predicted, res.fittedvalues)


@pytest.mark.parametrize("name", TYPES)
def test_a_look_up_table_of_every_type(name):
    values = TYPES[name]
    back = plain.decode(json.loads(json.dumps(plain.encode([values, values.to_numpy()]))))
    # A long double is stored as a double, which is all that a fit uses of it.
    expected = values.astype(float) if name == "thirds" else values
    assert back[0].tolist() == expected.tolist()
    assert_array_equal(back[1], expected.to_numpy())


def test_an_index_keeps_its_frequency():
    y = pd.Series(np.arange(1.0, 13), pd.date_range("2020", periods=12, freq="MS", tz="Asia/Tokyo"))
    res = BoxCoxElliptical(y, family="normal", lmbda=0).fit()
    assert by_json(res, remove_data=False).resid.index.freq == y.index.freq


@pytest.mark.parametrize(
    ("written", "zone"),
    [
        ("tzutc()", tz.tzutc()),
        ("tzfile('/another/machine/zoneinfo/Europe/Paris')", ZONES["tzfile"]),
        ("tzoffset(None, -1800)", tz.tzoffset(None, -1800)),
        ("pytz.FixedOffset(90)", dt.timezone(dt.timedelta(minutes=90))),
    ],
)
def test_zones_as_earlier_releases_wrote_them(written, zone):
    y = pd.Series([1.0, 2, 4, 5], DATES.tz_localize(zone))
    state = BoxCoxElliptical(y, family="normal", lmbda=0).fit().to_state()
    (level,) = state["data"]["index"]["levels"]
    level["tz"] = written
    index = bcell.from_state(state).resid.index
    assert [stamp.isoformat() for stamp in index] == [stamp.isoformat() for stamp in y.index]
    level["tz"] = "Ship's time"
    with pytest.warns(ValueWarning, match="Ship's time.*same instants in UTC"):
        assert bcell.from_state(state).resid.index.equals(y.index.tz_convert("UTC"))


@pytest.mark.parametrize("spelling", ["A-DEC", "Y-DEC"])
def test_years_as_any_pandas_spells_them(spelling):
    assert plain.decode({"period": [50, spelling]}) == pd.Period("2020")

"""The limits on designs and formulas refuse before anything is built, and spare real use."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bcell._input import sample_from_arrays, sample_from_formula

CAPPED = """
import resource
import numpy as np, pandas as pd, scipy.sparse
from bcell import BoxCoxElliptical as Model

i = np.arange(200_000)
data = pd.DataFrame({"y": 1.0 + i % 97, "x": i / 7, "id": i // 2, "clinic": i % 3000, "a": i % 90})
data = data.assign(patient="p" + data["id"].astype(str), b=i // 2500)
sparse = scipy.sparse.identity(len(i), format="csr")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))

def refused(name, make):
    try:
        make()
    except ValueError as error:
        assert name in str(error) and "the limit is" in str(error), error
    else:
        raise AssertionError(name)

for term in [
    "patient", "C(id, Poly)", "C(clinic)", "C(a):C(b)", "bs(x, df=4000)", "bs(x, df=1000000000)",
    "cr(x, df=20000)", "poly(x, 100000)", "te(cr(x, df=20), cr(a, df=20), cr(b, df=20))",
    "C(a, levels=range(1000000000))",
]:
    refused(term, lambda: Model.from_formula(f"y ~ x + {term}", data))
refused("patient", lambda: Model.from_formula("y ~ x", data, dispersion="~ patient"))
refused("exog", lambda: Model(data["y"], sparse))
print("all refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_huge_designs_are_refused_within_half_a_gigabyte():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert run.stdout.strip() == "all refused", run.stderr


@pytest.fixture(scope="module")
def wide():
    values = np.random.default_rng(0).lognormal(size=(620, 600))
    return pd.DataFrame(values).add_prefix("v").rename(columns={"v0": "y"})


def joined(operator, count):
    return operator.join(f"v{j}" for j in range(1, count + 1))


@pytest.mark.parametrize(
    ("side", "message"),
    [
        (joined("*", 40), r"'v1\*.*v13' expands to more than 5,000 terms"),
        (f"y + ({joined('+', 30)})**10", r"'\(v1\+.*\)\*\*10' expands"),
        (f"({joined('+', 80)}):({joined('+', 80)})", "expands"),
        ("(" * 101 + "v1" + ")" * 101, "brackets 101 deep, and the limit is 100"),
        ("v1 + " * 50_000 + "v2", "characters, and the limit is 200,000"),
        (f"I({joined('+', 599)})", "chains more operations"),
        ("I(" + "-" * 100_000 + "v1)", "chains more operations"),
    ],
    ids=["product", "power", "interaction", "nesting", "length", "sum", "signs"],
)
def test_formulas_beyond_the_limits(engine, wide, side, message):
    with pytest.raises(ValueError, match=message):
        sample_from_formula(f"y ~ {side}", wide, namespace={})


def test_long_formulas_within_the_limits(engine, wide):
    side = f"{joined(' + ', 550)} - v3 - 1 + ({joined('+', 2)})**2"
    sample = sample_from_formula(f"y ~ {side}", wide, namespace={})
    expected = np.c_[wide.iloc[:, 1:551].drop(columns="v3"), wide["v1"] * wide["v2"]]
    assert_array_equal(sample.rows.exog[0], expected)


def test_a_level_for_each_case_is_named(engine, wide):
    with pytest.raises(ValueError, match=r"Too few rows: with the term 'C\(v1\)'.*620 levels"):
        sample_from_formula("y ~ C(v1)", wide, namespace={})


def test_limit_on_the_parameters_of_all_responses(wide):
    with pytest.raises(ValueError, match=r"12,000 coefficients \(12,000 in log mu\)"):
        sample_from_arrays(wide.iloc[:, :40], wide.iloc[:, 300:])

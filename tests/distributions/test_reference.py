"""Masses, densities and quantiles that were computed without bcell."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from bcell import BoxCoxEllipticalDistribution
from bcell.families._registry import resolve

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def law_of(row):
    family = resolve(row["family"]).with_values([] if row["shape"] is None else [row["shape"]])
    return BoxCoxEllipticalDistribution(row["mu"], row["lmbda"], row["dispersion"], family)


@pytest.mark.parametrize("row", REFERENCE["density"])
def test_density(row):
    law, error = law_of(row), row["tolerance"]
    assert_allclose(law.mass, row["mass"], rtol=0, atol=error)
    assert_allclose(law.logpdf(row["y"]), row["logpdf"], rtol=0, atol=2 * error / row["mass"])


@pytest.mark.parametrize("row", REFERENCE["quantiles"])
def test_quantiles(row):
    law = law_of(row).conditional({} if row["given"] is None else {1: row["given"]})
    assert_allclose(law.marginal(row["response"]).ppf(row["levels"]), row["quantiles"], rtol=1e-6)

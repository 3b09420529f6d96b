"""A fit is written with the keys of the released files, whatever its records' fields are called."""

import json
from pathlib import Path

import numpy as np

import bcell

DATA = Path(__file__).parents[1] / "data"


def states_in(value):
    if isinstance(value, dict) and value.get("kind") == "fit":
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from states_in(item)


def test_a_released_fit_is_written_again_as_it_was():
    states = list(states_in(json.loads((DATA / "format2_smooth.json").read_text())))
    assert any(state["estimate"]["smoothing"]["intercepts"] for state in states)
    for stored in states:
        written = json.loads(json.dumps(bcell.from_state(stored).to_state(remove_data=True)))
        for entry in "estimate", "outcome", "settings":
            assert written[entry] == stored[entry]


def test_the_keys_of_clusters():
    lead = bcell.datasets.load_metals()["lead"][:100]
    clusters = {"groups": np.arange(100) // 2}
    fit = bcell.BoxCoxElliptical(lead).fit(cov_type="cluster", cov_kwds=clusters)
    sandwich = fit.to_state()["sandwich"]
    assert list(sandwich) == ["units", "multipliers"]
    assert [list(units) for units in sandwich["units"]] == [["codes", "strata"]]

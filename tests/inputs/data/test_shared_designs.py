"""The record of shared designs, against plain dicts of tuples."""

import numpy as np

from bcell._input import sample_from_arrays
from bcell._util.by_predictor import ByPredictor, first_occurrences

KEYS = {"mu": "bab", "scale": "-ca", "shape": "-"}
ITEMS = {"a": "A", "b": "B", "c": "C", "unused": "D"}
PLAIN = {"mu": ("B", "A", "B"), "scale": (None, "C", "A"), "shape": (None,)}


def test_the_record_reads_as_a_dict_and_holds_each_item_once():
    record = ByPredictor.from_keys(KEYS, ITEMS)
    assert dict(record) == PLAIN
    assert record.distinct == ("B", "A", "C")
    assert record.groups("mu") == [("B", [0, 2]), ("A", [1])]
    assert [record.is_common(name) for name in record] == [False, False, True]


def test_a_function_is_applied_once_to_each_item():
    calls = []
    ByPredictor.from_keys(KEYS, ITEMS).map(calls.append)
    assert calls == ["B", "A", "C"]


def test_items_that_lose_their_members_are_dropped():
    record = ByPredictor.from_keys(KEYS, ITEMS)
    assert record.without(["scale"]).distinct == ("B", "A")
    other = {"scale": ("E", None, "E"), "levels": ("F",)}
    joined = record | ByPredictor.unshared(other)
    assert list(joined.items()) == list((PLAIN | other).items())
    assert joined.distinct == ("B", "A", "E", "E", "F")


def test_only_the_very_same_table_is_shared():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2))
    assert first_occurrences([x, x.copy(), x, None, None]) == [0, 1, 0, 3, 3]
    exog = {"y1": x, "y2": x.copy(), "y3": x, "y4": None}
    sample = sample_from_arrays(rng.lognormal(size=(40, 4)), exog)
    assert sample.rows.designs.positions["mu"] == (0, 1, 0, 2)
    assert sample.schema.designs.positions == sample.rows.designs.positions

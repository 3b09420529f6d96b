import pytest

from bcell.datasets import load_diet, load_growth, load_metals


@pytest.mark.parametrize(
    ("load", "shape", "column", "first"),
    [
        (load_diet, (4742, 11), "protein", 20.01),
        (load_growth, (2849, 5), "height", 88.6),
        (load_metals, (5021, 7), "lead", 2.98),
    ],
)
def test_each_call_gives_a_fresh_documented_table(load, shape, column, first):
    changed = load()
    changed.loc[0, column] = -1.0
    table = load()
    assert table.shape == shape
    assert table.loc[0, column] == first
    assert all(f"``{name}``" in load.__doc__ for name in table)
    assert "CDC/NCHS" in load.__doc__


def test_the_documented_caveats_hold():
    assert (load_diet()["fiber"] == 0).sum() == 13
    assert load_growth()[["height", "weight", "waist"]].isna().any().all()
    metals = load_metals()
    assert (metals["cadmium"] == 0.07).sum() == 325
    assert (metals["mercury"] == 0.2).sum() == 809

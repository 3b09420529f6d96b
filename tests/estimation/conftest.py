import pytest

from bcell import datasets


@pytest.fixture(scope="session")
def diet():
    data = datasets.load_diet().dropna()
    return data[(data[["protein", "fiber", "fat", "energy"]] > 0).all(axis=1)]

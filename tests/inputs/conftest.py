import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    n = 90
    return pd.DataFrame(
        {
            "y": rng.lognormal(size=n),
            "w": rng.lognormal(size=n),
            "x": rng.uniform(1, 9, n),
            "z": rng.normal(size=n),
            "age": rng.integers(20, 80, n),
            "sex": rng.choice(["m", "f"], n),
            "g": rng.choice(["c", "a", "b"], n),
            "code": rng.integers(1, 4, n),
            "flag": rng.random(n) < 0.5,
            "a b": rng.lognormal(size=n),
        },
        index=np.arange(n) + 100,
    )

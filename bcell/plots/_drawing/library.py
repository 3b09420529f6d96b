"""The import of matplotlib, which is optional: importing bcell must not need it."""

from __future__ import annotations

import importlib
from typing import Any


def matplotlib(module: str) -> Any:
    """Return a module of matplotlib, such as "pyplot", or say how to install it."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which is not installed. Run pip install "bcell[plot]".'
        ) from error

"""The public distribution classes. An instance is one law, like a frozen SciPy distribution.

- `base.py`: the methods that the first two classes share, which call `truncated/` and `sampling/`.
- `truncated.py`: `TruncatedEllipticalDistribution`.
- `boxcox.py`: `BoxCoxEllipticalDistribution`.
- `zeros.py`: `ZeroAdjustedDistribution`, a Box-Cox law with a mass at 0.
- `arguments.py`: the checks of what users give to them.
"""

"""Random draws from truncated elliptical laws.

- `exact.py`: independent draws, by inversion or by rejection.
- `gibbs.py`: the Gibbs chain, which also serves where the rectangle is too unlikely for rejection.
- `full_conditional.py`: one step of that chain.
"""

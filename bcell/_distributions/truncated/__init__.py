"""Elliptical laws truncated to a rectangle, many at a time: the engine under every other law.

Read them in this order:

- `laws.py`: the record `TruncatedLaws`, its normalising constant, and its conditional laws.
- `joint.py`: densities, and the probabilities of boxes.
- `far_tails.py`: how those are found for points whose squares would overflow.
- `margins.py`: the distribution function of one coordinate.
- `margin_table.py`: a table of that function, where there are many walls.
- `quantiles.py`: its inverse.

The integrals over rectangles are done by `bcell._probability`.
"""

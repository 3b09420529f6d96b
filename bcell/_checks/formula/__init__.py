"""Warnings about formulas that can be fitted, but are probably not the model that was meant.

- `factors`: the checks of one factor, before and after it is learnt. Start here.
- `bit_operators`: ``^``, ``|``, ``&`` and ``~`` on whole numbers, where R means something else.
- `accidental_levels`: numbers and dates that are taken for categories.
- `misreadings`: text such as ``x**2``, which the formula's own operators read otherwise.

`bcell._input` calls them between the stages of reading. The hints that complete the refusal of a
formula are in `bcell._formula.parsing.hints`.
"""

"""Checks on input that has been read: refusals of what cannot be fitted, and warnings.

`bcell._data` and `bcell._formula` read the input into records, and this package examines those.
`bcell._input` calls the two in turn. A check changes no data. docs/input-checks.md lists them all.

- `sample`: the checks of a `Sample`, in their order. Start here.
- `estimability/`: whether the data can determine the parameters.
- `misread/`: values that can be fitted, but probably do not mean what they seem to.
- `formula/`: formulas that can be fitted, but are probably not the model that was meant.

What depends on the family or on the fixed parameters is refused by `bcell._estimation.feasibility`.
"""

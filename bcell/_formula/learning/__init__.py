"""From expressions and a table to the rows of a fit, and to what is learnt from those rows.

Factors are evaluated first, and a row is dropped if any has no value there. Levels, knots and means
are then learnt from the rows that are left. In that order:

- `candidates`: the rows that a fit may use, and the gaps in their variables.
- `nullable`: chooses the type of the flags and whole numbers whose gaps a factor fills.
- `domains`: finds the rows on which a factor has no value.
- `selection`: chooses the rows of the fit.
- `factors`: learns each factor from those rows, which gives a `FittedFactor`.
- `coding`: asks the engine for the contrasts and the columns' names of the ordinary terms.
- `smooths`: makes the basis and penalties of a term ``s(...)``.
- `smooth_bases`: the mathematics of that basis, for one covariate.
- `smooth_warnings`: doubts about the covariate of a smooth.
"""

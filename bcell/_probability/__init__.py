"""Integrals of elliptical laws over orthants and boxes, with their derivatives.

Z is a standardised elliptical vector: a `Spherical` law given a correlation matrix. Every function
works on many rows at once, and each row may have its own limits, correlations and shapes. Rows are
on the first axis, unless a rule says that it keeps another layout inside.

Read `integral` first, and then `orthant` or `box`.

- `integral`: the record of an integral with its error, gradient and Hessian.
- `orthant/`: ``P(Z < h)``, the normalising constant K, to a small absolute error.
- `box/`: log probabilities of boxes, which keep their relative accuracy in the tails.
- `sampled/`: quasi-Monte Carlo, for both of those in many dimensions.
- `faces/`: the geometry of an orthant's faces, and the derivatives of K that follow from them.

These serve all the rules:

- `law_derivatives`: derivatives in the shapes of the law.
- `open_sides`: dropping the coordinates that have no limit that matters.
- `correlation`: blocks of a correlation matrix, and the regression of some coordinates on others.
- `row_laws`: rows that differ in their law or their correlations.
- `radial_panels`: Gauss-Legendre panels, and where along the radius a law needs them.
"""

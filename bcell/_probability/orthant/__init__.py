"""The orthant probability ``K = P(Z < h)`` of an elliptical law, with its gradient and Hessian.

K is the normalising constant of the Box-Cox elliptical density. Each finite limit is a wall.
Start with `dispatch`, and then read the rule for the number of walls in question.

- `dispatch`: `orthant_probability`, the one entry point, and its choice of a rule.
- `far_walls`: which walls are too far away to matter.
- `one_or_two_walls`: the margin's CDF for one wall, and a generalised Owen's T for two.
- `edge_integrals`: the quadrature along the edges that this needs.
- `scale_mixture`: three to ten walls for mixtures of normals, by a recursion over the faces.
- `mixing_grid`: the grid in the mixture's scale, on which that recursion runs.
- `mixing_averages`: the mean over that scale, with its derivatives in the shapes.
- `any_generator`: up to ten walls for other generators, by a recursion for the faces' volumes.
- `ties`: limits at which those recursions are indeterminate.
- `scipy_cdf`: SciPy's values in place of these, for ``normalizer="scipy"``.

More than ten walls are sampled, in `bcell._probability.sampled`.
"""

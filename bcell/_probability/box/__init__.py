"""Integrals of an elliptical density over boxes, in logs, with relative accuracy in the tails.

There are two drivers, each of which chooses a rule for every row:

- `log_probability`: values alone, in any dimension: the probabilities of the distributions.
- `with_derivatives`: values, gradients and Hessians: the likelihood of censored and missing cases.

Both are kept because each is much the faster somewhere, and because they check each other. The
first tries sums of orthants, which are cheap for many rows that share a law and its tables, and it
can sample where quadrature fails. The second suits cases that each have their own correlations and
conditional law. It never samples, so its results are smooth in their arguments.

Read `records` first, then a driver, then its rules.

- `records`: `Box`: the integral, and the order of its arguments.
- `under_integral`: quadrature over one variable, with derivatives under the integral sign.
- `power_tails`: the end of a polynomial tail, beyond the reach of quadrature.
- `rectangle`: two coordinates, for any generator; both drivers use it.

The rules of log_probability:

- `signed_orthants`: inclusion and exclusion of the orthants at the corners.
- `conditional_law`: a conditional spherical law by direct quadrature, for those orthants.

The rules of with_derivatives:

- `conditioning`: from a box with observed coordinates to one without, and the chain rule back.
- `interval`: one coordinate of a normal or t law, in closed form.
- `nested`: quadrature over the first coordinate, and another rule for any others.
- `inclusion_exclusion`: three to ten coordinates of a scale mixture of normals.
"""

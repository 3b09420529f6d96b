"""Integrals in too many dimensions for quadrature, by quasi-Monte Carlo on fixed Sobol points.

The points are the same in every call, so results repeat and are smooth in their arguments. Errors
are estimated from independent scramblings of the points. For an orthant of more than ten walls:

- `orthant`: the probability and its gradient, as a weighted sum over a few normal laws.
- `normal_mixture`: those normal laws, and the remainder that they leave of another law.
- `genz`: a normal law's orthant, by separation of variables.
- `rays`: the remainder's orthant, as a mean over directions.
- `hessian`: the Hessian, from directions within each face.

For a box far in a tail, and for moments:

- `importance`: integrals and draws, from a proposal that is fitted to the integrand.
- `unfolding`: a map of all space onto a box, which gives the integrand exponential tails.
- `remote_box`: the probability of a box by those two.
"""

"""Spherical laws by quadrature, for whatever has no closed form.

In the order in which to read them:

- `log_generator`: a log generator as a function of the log radius, with its mesh and integrals.
- `quantiles`: radial quantiles, by inverting the log odds.
- `laws`: the tabulated law of any generator, and of a margin or a conditional of any law.
- `by_row`: margins and tails without tables, where each row has shapes of its own.
"""

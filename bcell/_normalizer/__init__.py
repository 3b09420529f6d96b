"""``K = P(Z < h)`` for an elliptical vector, and its derivatives.

Every rule finds integrals over the faces of the orthant, from which `faces` assembles the
derivatives. `choice` picks the rule.
"""

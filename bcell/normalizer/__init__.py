"""``K = P(Z < h)`` for an elliptical vector, and its derivatives.

Every rule finds integrals over the faces of the orthant, from which `faces` assembles the
derivatives. `choice` picks the rule.
"""

from bcell.normalizer.choice import is_exact, orthant, probability, supports
from bcell.normalizer.types import Orthant

__all__ = ["Orthant", "is_exact", "orthant", "probability", "supports"]

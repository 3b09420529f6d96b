"""``K = P(Z < h)`` for an elliptical vector, and its derivatives.

Every rule finds integrals over the faces of the orthant, from which `faces` assembles the
derivatives. `choice` picks the rule.
"""

from bcell._normalizer.choice import is_exact, orthant, probability, supports
from bcell._normalizer.faces import Orthant
from bcell._normalizer.support import LogMass, Rule, log_mass

__all__ = [
    "LogMass",
    "Orthant",
    "Rule",
    "is_exact",
    "log_mass",
    "orthant",
    "probability",
    "supports",
]

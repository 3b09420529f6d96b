"""Density generators: the tails of a Box-Cox elliptical law."""

from bcell.families.base import Family
from bcell.families.normal import Normal
from bcell.families.powerexp import PowerExponential
from bcell.families.slash import Slash
from bcell.families.student import StudentT

__all__ = ["Family", "Normal", "PowerExponential", "Slash", "StudentT"]

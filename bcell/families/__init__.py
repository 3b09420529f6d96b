"""Density generators: the tails of a Box-Cox elliptical law."""

from bcell.families.base import Family
from bcell.families.contaminated import ContaminatedNormal
from bcell.families.custom import CustomGenerator
from bcell.families.mixture import ScaleMixture
from bcell.families.normal import Normal
from bcell.families.powerexp import PowerExponential
from bcell.families.slash import Slash
from bcell.families.student import StudentT

__all__ = [
    "ContaminatedNormal",
    "CustomGenerator",
    "Family",
    "Normal",
    "PowerExponential",
    "ScaleMixture",
    "Slash",
    "StudentT",
]

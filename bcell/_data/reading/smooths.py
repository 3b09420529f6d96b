from bcell._formula.learning.smooths import MOST_LEVELS as MOST_LEVELS  # TEMPORARY

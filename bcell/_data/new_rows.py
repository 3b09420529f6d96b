from bcell._data.new_cases.designs import design_rows  # noqa: F401  # TEMPORARY
from bcell._data.new_cases.tables import labelled  # noqa: F401  # TEMPORARY

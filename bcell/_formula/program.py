from bcell._formula.evaluation.resolved_code import is_bare as is_bare  # TEMPORARY

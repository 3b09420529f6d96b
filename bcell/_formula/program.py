from bcell._formula.evaluation.expressions import is_bare as is_bare  # TEMPORARY

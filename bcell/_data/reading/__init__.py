"""Read the arguments of a model into a `Sample`, from arrays or from formulas.

Each way has stages, between which `bcell._input` calls the checks. Start with `arrays`, the
shorter.

From arrays:

- `arrays`: every argument becomes a table of numbers, the rows are chosen, the designs are made.

From formulas, with `bcell._formula` to evaluate the terms:

- `formulas`: the arguments, up to the evaluation of the factors.
- `equations`: the parsed formulas of the responses and of the other parameters.
- `subsets`: the rows that ``subset`` chooses, and the arguments with a value for each of them.
- `designs`: from a right-hand side and its factors to a design and its matrix.
- `formula_sample`: the sample of the chosen rows.

For both:

- `keywords`: which formula or table gives covariates to each parameter other than mu.
- `keys`: whether a dict is by response or a table of columns, and warnings where that is unclear.
- `lambdas`: the argument ``lmbda``.
- `assembly`: the last step, which censors the responses and joins them with the designs.
"""

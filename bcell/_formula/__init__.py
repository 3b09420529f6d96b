"""Formulas: from their text and a table to design matrices, and to recipes for new rows.

A term is a product of factors, as ``np.log(x):sex`` is of ``np.log(x)`` and ``sex``. Messages say
"term" for a factor too, as users do. Patsy or formulaic, the engine, only parses the text and
chooses the contrasts. Everything that touches the rows is done here, from plain values that a fit
can store.

A factor passes through three records:

1. an `Expression` is its code, with every name resolved. It can be run on any rows;
2. a `Factor` adds what was learnt from the fitted rows, such as levels and knots, and is stored;
3. a `FittedFactor` holds that and its values on the fitted rows, until the designs are built.

The recipes, which a fit keeps:

- `designs`: a `Design` makes a design matrix from the values of factors.
- `factors`: a `Factor` gives its values on new rows.
- `smooths`: the basis and the penalties of a term ``s(...)``.
- `user_code`: notices that a function of the user's has changed since the fit.

How they are made:

- `parsing`: from text to terms, and to an `Expression` for each factor.
- `learning`: from expressions and a table to the fitted rows, factors, contrasts and smooths.

What both rest on:

- `evaluation`: runs an `Expression`.
- `transforms`: ``bs``, ``cr``, ``poly``, ``center`` and the like.
- `columns`: the kinds of variables, levels, and dates.

Read `designs` and `factors` first, and then `evaluation`, `parsing` and `learning`. The stages are
called by `bcell._data.reading.formulas`, and the advice on formulas is in `bcell._checks.formula`.
"""

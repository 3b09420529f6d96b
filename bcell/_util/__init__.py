"""General tools that know nothing of Box-Cox models. Every layer may use them.

Numerical methods:

- `quadrature` computes many one-dimensional integrals at once, on the log scale.
- `roots` inverts distribution functions, by a bracketed solver.
- `interpolation` evaluates a costly function at many given points; `piecewise` tabulates one.
- `grouping` finds the rows of an array that are equal.
- `blocks` splits long arrays into blocks of rows.

Records that pass between layers:

- `bounds` says what is known of each response: a value, an interval, a zero, or nothing.
- `by_predictor` holds a design for each predictor, and knows which of them are shared.

Dealing with the user:

- `options` checks the arguments that are not data, and limits the work that a call may ask for.
- `messages` has the phrases that errors share, and the one way to warn.
- `progress` shows progress bars, and `parallel` runs many fits through joblib.
"""

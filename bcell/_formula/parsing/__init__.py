"""From the text of a formula to its terms, and to an `Expression` for each factor.

- `syntax`: what can be told from the text alone, such as where its two sides part.
- `limits`: refuses a formula that would be too much for the parsers.
- `terms`: has the engine, patsy or formulaic, expand one side into terms.
- `penalized`: picks out the terms ``s(...)`` and ``re(...)``, and reads their options.
- `names`: looks up each name in a factor, which gives its `Expression`.
- `missing_values`: tells from that code what it does about missing values.
- `hints`: completes an error with what to write instead, mostly for R's idiom.

A formula passes through them in that order.
"""

"""From the arguments of a question to a `Query`.

The fit's `Schema` turns a table into design matrices. This package decides which rows are meant,
and pairs them with the other arguments that have a value for each row.

- `rows.py`: new rows or the fit's own. The other files build on it.
- `given.py`: the responses to condition on, with their values.
- `cases.py`: rows together with their responses, to be scored or imputed.
- `thresholds.py`: the limits of a probability.
- `weights.py`: the weights of an average over rows.
- `unused_responses.py`: the warning that new rows hold a response which nothing reads.
"""

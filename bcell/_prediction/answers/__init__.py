"""One function for each public question, from the user's arguments to a labelled answer.

The methods of the results object hold the documentation, and call these.

- `predict.py`: ``predict`` and ``get_prediction``. Read it first.
- `probability.py`: ``probability``, by row or averaged.
- `cases.py`: ``zscores``, ``joint_score``, ``logpdf`` and ``impute``.
- `distribution.py`: ``get_distribution`` and ``rvs``.
- `reference_table.py`: ``reference_table``.
"""

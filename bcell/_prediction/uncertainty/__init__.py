"""Standard errors and intervals of predictions.

- `delta_method.py`: from a quantity's gradient to its standard errors. Read it first.
- `intervals.py`: the three kinds of interval, and which prediction gets which.
- `averages.py`: the mean of a probability over rows, with its standard error.
- `prediction_results.py`: the public object that lays out values, errors and intervals.
"""

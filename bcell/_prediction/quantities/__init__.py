"""What can be predicted: functions of a row's predictive law, each with its gradient.

- `base.py`: `Quantity`, the interface. Read it first.
- `links.py`: the scales on which quantities are computed and their intervals formed.
- `quantiles.py`: medians and other quantiles, marginal or given other responses.
- `means.py`: means, whole or trimmed.
- `parameters.py`: mu, the scale, lambda, the shapes, the correlations and the share of zeros.
- `probabilities.py`: the probability of lying between thresholds, marginal or joint.
- `lookup.py`: the one table from the argument `which` to a quantity.
- `differences.py`: the default gradient, by finite differences in the linear predictors.
- `joint_gradient.py`: the exact gradient of a joint probability.

To add a quantity, subclass `Quantity` with its `linked` value, and enter it in `lookup.py`. It then
has standard errors, intervals and bootstrap intervals.
"""

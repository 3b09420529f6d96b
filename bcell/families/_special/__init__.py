"""Special functions of the built-in generators, in ranges where SciPy's lose their accuracy.

- `incomplete_gamma`: the gamma law's tail in logs, and the slash's generator.
- `student_constant`: the t's normalising constant and its derivatives, up to infinite df.

The two files are independent.
"""

"""What a fit says of itself: its summary, its notes and its warnings.

- `summary` puts a summary together from the files below.
- `parameter_tables` makes the tables of estimates.
- `legend` has the notes on how to read those tables.
- `notes` has the notes and warnings on how the fit ended: convergence, limits, second maxima.
- `data_notes` has those on the data, which are known before the fit.
- `tabulation` lays tables out as text, CSV, HTML and LaTeX.
"""

"""Warnings about values that can be fitted, but have probably been misread from a file.

A *doubt* is the text of such a warning, which the sample keeps for the summary of its fit.

- `doubts`: collects the doubts about a sample, and warns of them. Start here.
- `given_columns`: the columns of numbers to examine, as the user gave them.
- `missing_codes`: a questionnaire's codes for "no answer", such as 99, unless a formula provides
  for them.
- `code_detection`: the statistical rule that tells such codes from extreme values.
- `blank_nondetects`: blanks that stand for values beyond a limit of detection.
- `sas_zeros`: the 5.4e-79 that pandas reads for 0, where it could not be taken as 0.

One warning comes earlier, before there is a sample, and is not kept:

- `total_rows`: a spreadsheet's row of totals.
"""

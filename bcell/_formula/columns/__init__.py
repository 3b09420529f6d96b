"""The variables that a formula reads: what they hold, and how new rows are held to that.

- `rows`: takes rows of, and finds the gaps in, whatever a variable or a result may be.
- `kinds`: decides whether a variable holds numbers or labels, and converts new data to match.
- `levels`: the levels of a categorical factor, and each row's code among them.
- `times`: dates, durations and periods, converted to the fit's type and time zone.
- `ticks`: dates and durations as numbers, and whether a result depends on their unit.
- `disguises`: recognises numbers and dates that are held as labels, for messages.

Read `kinds` first.
"""

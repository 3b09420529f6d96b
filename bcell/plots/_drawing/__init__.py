"""What the plots share in their use of matplotlib. Nothing here knows of a fit.

A plot makes its panels, sets their axes, draws, adds a legend, and ends with `text.finish`.

- `library.py`: the import of matplotlib, which is put off until something is drawn.
- `panels.py`: figures and grids of Axes, and their sizes.
- `pair_matrix.py`: the panels for each pair of responses.
- `axis.py`: the choice of a logarithmic axis, and an axis's limits.
- `ticks.py`: round ticks whose labels have room.
- `colours.py`: the palette.
- `marks.py`: the marks for cases, censored ones too, and the shade where a curve has no data.
- `legends.py`: legends that are clear of the data.
- `curve_labels.py`: labels at the ends of curves, kept apart.
- `text.py`: names, titles and notes, wrapped to fit.
"""

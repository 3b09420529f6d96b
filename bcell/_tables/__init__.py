"""Users' tables and their cells, before any model is involved.

From a table of any library to numbers:

- `frames` turns dicts, records, polars and Arrow data into pandas objects, and finds columns.
- `numeric` turns those into a `Table`: a float matrix with its labels.
- `columns` resolves arguments that name columns, or are ``pandas.col`` expressions.
- `values` refuses impossible values, and chooses the rows that a fit uses.
- `frequencies` summarises rows that stand for several cases each.
- `sizes` limits the size of a design before it is built.

What files and people do to cells:

- `laboratory` knows the words and qualifiers of a laboratory's results, such as "<0.5 U".
  `bcell._data.incomplete.cells` turns such text into the bounds of a censored value.
- `sas` restores the zeros that ``pandas.read_sas`` misreads.
- `spelling` finds labels that differ only in case, spacing or markup.

For stored fits:

- `json_values` writes labels and constants as JSON values, and `dtypes` names their types.
"""

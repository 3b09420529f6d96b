"""The formula language: from a term's text to its values, on fitted rows and on new ones.

A term passes through these modules in turn:

1. `syntax` checks the size of the text, and `engines` has patsy or formulaic parse it.
2. `scope` looks up its names, which gives a self-contained `program`.
3. `domains` finds the rows where it has a value, and `model_frame` keeps those that all terms have.
4. `learning` takes the kinds of its `variables`, its levels and its `stateful` transforms from
   those rows, and makes a recipe for new rows (`factors`).
5. `engines` codes the factors as columns.

`times` and `nullable` give new rows the types that the fit saw. `advice` and `bitwise` catch R's
habits, `accidental` numbers and dates that became levels, and `baselines` a user's function that
has changed.
"""

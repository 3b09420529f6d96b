"""Run the code of one factor of a formula on some rows.

- `resolved_code`: the small language in which that code is kept, and questions about its text.
- `expressions`: an `Expression`, which is such code with what its names stand for.
- `comparisons`: comparisons that meet a missing value, whose answer is unknown.
- `row_wise`: tests whether a row's value depends on the other rows.
- `bytecode`: the names that a function of the user's mentions.

Read them in that order.
"""

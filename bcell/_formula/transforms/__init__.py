"""Stateful transforms: functions in a formula that learn from the fitted rows, as ``bs`` does.

- `stateful`: recognises a transform, has it learn once, and applies it. Start here.
- `splines`: ``bs``, ``cr`` and ``cc``.
- `polynomials`: ``poly``.
- `scaling`: ``center``, ``standardize`` and ``scale``.
- `tensors`: ``te``, and the products of columns that interactions and surfaces use too.
- `constraints`: the ``constraints=`` option of ``cr``, ``cc`` and ``te``.

Each ``learn_*`` function returns plain values, which are part of stored format 1.
"""

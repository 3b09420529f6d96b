"""Stored fits: a fit becomes a versioned dict of plain values, its *state*, and back.

Every later release must read every state, so a stored key is never renamed or given another
meaning. docs/stored-format.md describes the format. `bcell._loading` has the public functions that
read.

The format, in the order in which to read it:

- `state`: the entries of a state, and the steps of reading one.
- `records`: the keys of each part: estimate, outcome, settings, sampling units and data.
- `packing`: arrays, and pandas' columns and indexes, as JSON values.
- `fingerprint`: the digest of the responses, which outlives the data.
- `verification`: whether a fit that has been read still means what it meant when it was stored.
- `format1`: the frozen reader that rewrites a state of format 1 as one of format 2. Each format
  that is superseded gets such a module.

The schema, its designs and the family write their own entries, each in its ``to_state``.

Files:

- `files`: a state as a pickle.
- `writing`: writing a file so that a failure leaves the old one as it was.
"""

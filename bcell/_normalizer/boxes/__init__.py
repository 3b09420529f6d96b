"""The density of some coordinates of an elliptical vector, with the others in a box.

`conditioning` holds the seen coordinates, which leaves an integral over the box. `dispatch` picks
its rule: `segments` for one coordinate, `polygons` for two, `corners` for more in a scale mixture,
and otherwise one more integral around the rule for a coordinate less.
"""

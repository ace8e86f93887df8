"""One estimate of the plant, for the default scheme and for all advice. docs/default.md gives its mathematics.

`learning.estimate_plant` maps an immutable `Context` to a `PlantEstimate`, and changes nothing.
"""

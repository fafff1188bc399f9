"""A network drawn on the world: live in a browser, replayed from results, or as a picture.

All three draw the same JSON values: a `world` that never changes, and `records` of steps and
packets. `live` and `server` take them from a testbed, `replay` from a results file, and `picture`
from one snapshot. The page in assets/ places the satellites itself, between the keys of `sky`.
"""

"""A snapshot and a plan in; the reroutes and taps that an attack wants out."""

"""Risk areas and the satellites' motion in; the satellites at risk out."""

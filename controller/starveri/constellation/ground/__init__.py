"""Places and the satellites' motion in; the ground links that exist, or soon may, out."""

"""Other ways to verify a path. EPIC, whose module was released, is in `protocol/`."""

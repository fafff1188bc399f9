"""The wire format, the keys and the checks. Nothing here does I/O or reads a clock."""

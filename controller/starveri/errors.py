"""The failures that users see. Each message names the place, the cause and the fix."""


class StarVeriError(Exception):
    """Something failed; the command exits with status 1."""


class InputError(StarVeriError):
    """A file, name or argument is wrong; the command exits with status 2."""

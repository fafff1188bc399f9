"""The commands that need no network and no root: arguments in, text, JSON or files out."""

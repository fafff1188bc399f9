"""The commands that start a network or work on one: arguments in, text or JSON out."""

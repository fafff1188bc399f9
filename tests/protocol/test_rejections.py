"""Packets that break one rule of form each, and the reason that each must get."""

"""A scenario in; every step's plans, and what honest and hijacked packets meet, out. No root."""

"""Attacks on real packets: what each does, and the taps that carry it out."""

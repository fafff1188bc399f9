"""Simulates a scenario for every combination of the values that some of its keys are given."""

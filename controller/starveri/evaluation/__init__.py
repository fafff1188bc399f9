"""Scenarios in; figures out: the simulator, the baselines and the paper's experiments."""

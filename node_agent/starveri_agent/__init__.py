"""The program on each node: it stamps, checks and probes. It never imports the controller."""

"""A scenario in; a live network, and what became of its real packets, out.

`Testbed` is the facade, and `Network` puts the parts together. Each folder uses only those after
it: control, traffic, telemetry, scheduling, and then attacks and host.
"""

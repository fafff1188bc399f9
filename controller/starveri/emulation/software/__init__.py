"""A scenario's programs and routing daemons in; their processes, routes and convergence out."""

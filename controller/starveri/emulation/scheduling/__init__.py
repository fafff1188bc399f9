"""Each step's plans in; links, routes, keys and limits for the host out, ahead of time."""

"""Requests to the Linux kernel about one node: links, routes, queues and firewall rules."""

"""A node's links, routes, queues and firewall rules in; checked netlink requests out."""

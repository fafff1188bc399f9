"""Numbers on which the agent and the controller, which sets its node up, must agree."""

AGENT_QUEUE = 1
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33  # Python has no names for them

# A ground node's programs send on the first interface, and its agent reads them on the second.
PROGRAMS_IFINDEX = 100
AGENT_IFINDEX = 101

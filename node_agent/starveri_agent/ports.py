"""Numbers on which the agent and the controller, which sets its node up, must agree."""

AGENT_QUEUE = 1

# A ground node's programs send on the first interface, and its agent reads them on the second.
PROGRAMS_PORT = 100
APPLICATION_PORT = 101

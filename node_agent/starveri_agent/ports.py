"""Numbers on which the agent and the controller, which sets its node up, must agree."""

AGENT_QUEUE = 1

# An agent's packets carry this bit in their firewall mark, and below it the monotonic microsecond
# from which the delay line is to count their next link. That is never before their last stamp.
SENT_MARK = 1 << 31

# A ground node's programs send on the first interface, and its agent reads them on the second.
PROGRAMS_PORT = 100
APPLICATION_PORT = 101

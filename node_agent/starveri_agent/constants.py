"""Numbers on which the agent and the controller, which sets its node up, must agree."""

AGENT_QUEUE = 1
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33  # Python has no names for them

# An agent's packets carry this bit in their firewall mark, and below it the monotonic microsecond
# from which the delay line is to count their next link. That is never before their last stamp.
SENT_MARK = 1 << 31

# A ground node's programs send on the first interface, and its agent reads them on the second.
PROGRAMS_IFINDEX = 100
AGENT_IFINDEX = 101

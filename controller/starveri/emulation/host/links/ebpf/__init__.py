"""The eBPF back end: programs at the ends of links, and a queue for what has to wait."""

"""A step and a flow in; relays out, by the paper's Dynamic Relay Selection Algorithm."""

"""A step and a flow in; the relays with the least delay out."""

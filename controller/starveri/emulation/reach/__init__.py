"""A name or a packet for any node in; addresses, unverified routes or "unreachable" out."""

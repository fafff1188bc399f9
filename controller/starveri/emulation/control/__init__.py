"""How other commands find a network that is up, and talk to its controller."""

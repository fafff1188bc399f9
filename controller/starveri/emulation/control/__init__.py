"""Other commands' requests in, over a network's socket; its controller's answers out."""

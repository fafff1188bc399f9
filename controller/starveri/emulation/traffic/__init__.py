"""A command for a node in; its output, or what became of each ping, out."""

"""Nodes to start in; their network stacks out, as Docker containers or bare namespaces."""

"""A snapshot in; shortest paths between satellites, and their delays to risk, out."""

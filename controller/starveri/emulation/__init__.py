"""Plans in; real packets through real network stacks, and their verdicts, out."""

"""The paper's experiments, a module each: what it needs measured, and what it makes of that."""

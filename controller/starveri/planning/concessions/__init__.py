"""Flows that have no plan under the preferences in; the next best plans, or what to change, out."""

"""Trials on the live network: real packets, and so root."""

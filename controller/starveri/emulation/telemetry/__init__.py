"""Agents' reports and sniffed packets in; verdicts, health, status and results files out."""

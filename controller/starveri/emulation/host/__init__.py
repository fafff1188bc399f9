"""Nodes, links, rules and commands in, as plain data; reports and sniffed packets out.

All that touches one machine's kernel is here. The rest of the emulation sees only `interface`.
"""

"""An attacker who shares none of the planner's reasoning: a snapshot and plans in, walks out.

It knows the physical links (`network`), the limits that a plan issues, and the wire format. It
learns what the checkpoints let through by handing packets to the agents' own code (`wire`,
`moves`), and `search` finds the quickest walk through a risk satellite that they accept.
"""

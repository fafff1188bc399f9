"""The program on each node: commands and packets in; stamped packets and reports out.

It never imports the controller. `protocol/` holds the rules, `node` applies them to one packet,
`datapath` takes packets from the kernel and gives them back, and `agent` obeys `messages`.
`core/` does the work of `node` and `datapath` in C.
"""

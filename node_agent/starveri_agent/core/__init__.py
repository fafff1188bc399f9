"""The agent's path of a packet in C: sessions and queued packets in; packets and reports out.

`protocol.c` stamps and checks, and `datapath.c` holds and sends. `library` builds them, `binding`
gives the first its sessions, and `workers` runs the second.
"""

"""Packets in files: a node's traffic goes into a pcap, and a pcap comes out explained."""

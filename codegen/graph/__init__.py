"""Equations as a graph of flat operations, and what is derived from that graph."""

"""Code for a PLC: a function block in Structured Text, with its self-test."""

"""A study run over many samples."""

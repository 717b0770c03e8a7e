"""The C compilers that symloop can drive, and the loading of what they build."""

"""Work that spans several methods or several steps."""

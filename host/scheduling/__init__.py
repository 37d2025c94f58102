"""Tasks and delayed messages."""

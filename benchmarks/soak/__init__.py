"""A long run with faults, which must lose nothing, repeat nothing, and leak nothing."""

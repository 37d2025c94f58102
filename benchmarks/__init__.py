"""`scripts/run bench`: the figures of docs/performance.md, measured through a real host."""

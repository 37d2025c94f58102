"""Sandboxes as services of a Docker Swarm."""

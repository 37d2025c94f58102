"""The untrusted process inside a sandbox. It imports the standard library and nothing else."""

"""Places to run a runner, behind one Protocol."""

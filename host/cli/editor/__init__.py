"""`berth acp`."""

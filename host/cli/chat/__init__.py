"""`berth chat` and `berth send`."""

"""Ways to turn messages into an answer."""

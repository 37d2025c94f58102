"""What the model is shown: the system prompt and the conversation."""

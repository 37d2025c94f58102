"""What host and runner agree on: mailbox schemas, message shapes and the link."""

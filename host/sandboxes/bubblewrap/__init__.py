"""The `bubblewrap` kind: Linux namespaces around the host's own Python, with no daemon and no image."""

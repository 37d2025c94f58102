"""The HTTP API. Handlers only translate; the work is done by the services that they are given."""

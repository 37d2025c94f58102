"""The web console, and the API over TCP on which it stands."""

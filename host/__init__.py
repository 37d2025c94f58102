"""The trusted process. Start reading at `host/app.py`."""

__version__ = "0.1.0"

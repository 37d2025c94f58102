"""The trusted process. Start reading at `host/app.py`."""

"""Ways of choosing α, one to a file, behind the protocol in `protocol.py`."""

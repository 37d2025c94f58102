"""Guessing a number of tokens, where no provider has counted them."""

BYTES_PER_TOKEN = 3.5  # English has about 4; code and other scripts have fewer
IMAGE_TOKENS = 1600


def estimate_tokens(utf8_bytes: int) -> int:
    return int(utf8_bytes / BYTES_PER_TOKEN) + 1

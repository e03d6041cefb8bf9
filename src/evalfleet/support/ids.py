"""Ids, all made locally."""

import os
import random
import time

_bits = random.Random().getrandbits  # its own generator: a target may seed the shared one
_VERSION_AND_VARIANT = 7 << 76 | 2 << 62
_NOT_VARIANT = ~(3 << 62)


def uuid7(at: float) -> str:
    """A UUID that begins with a time in seconds, which is the kind that LangSmith prefers."""
    digits = (
        (int(at * 1000) << 80 | _bits(76) & _NOT_VARIANT | _VERSION_AND_VARIANT).to_bytes(16).hex()
    )
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


def short_id() -> str:
    return os.urandom(4).hex()


def new_execution_id() -> str:
    return f"exec_{time.strftime('%Y-%m-%d_%H%M%S')}_{short_id()}"


def timestamped_name() -> str:
    return f"{time.strftime('%Y%m%d_%H%M%S')}_{short_id()}"


def timestamp() -> str:
    """The local time, as the tracker shows it."""
    return time.strftime("%Y-%m-%dT%H:%M:%S")

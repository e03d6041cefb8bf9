"""Digests and names that are the same on every machine and in every release."""

import re
from hashlib import blake2b
from typing import Any

import msgspec

_sorted_json = msgspec.json.Encoder(order="sorted").encode


def digest_bytes(data: bytes) -> str:
    return blake2b(data, digest_size=8).hexdigest()


def digest(value: Any) -> str:
    """Sixteen hex digits for any JSON value."""
    return digest_bytes(_sorted_json(value))


def shuffle_key(example_id: str) -> bytes:
    """An example's place in the shuffle. It depends on no other example, nor on their order."""
    return blake2b(example_id.encode(), digest_size=8, salt=b"evalfleet").digest()


def file_name(label: str) -> str:
    """A name for `label` that any file system takes, and that no other label gets."""
    readable = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:40]
    return f"{readable or 'x'}-{digest(label)[:10]}"

"""Ids for what is sent, which come out the same however often they are made."""

import re
from hashlib import sha1

_NAMESPACE = "6ba7b812-9dad-11d1-80b4-00c04fd430c8"
_UUID = re.compile("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def is_uuid(text: str) -> bool:
    return _UUID.fullmatch(text) is not None


def derived_id(*parts: str, namespace: str = _NAMESPACE) -> str:
    """The same as `uuid.uuid5`, but quicker: every row needs several."""
    name = bytes.fromhex(namespace.replace("-", "")) + "/".join(parts).encode()
    digits = sha1(name, usedforsecurity=False).hexdigest()
    variant = "89ab"[int(digits[16], 16) & 3]
    return f"{digits[:8]}-{digits[8:12]}-5{digits[13:16]}-{variant}{digits[17:20]}-{digits[20:32]}"

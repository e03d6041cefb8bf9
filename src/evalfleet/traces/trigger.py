"""Asking an external API to run an evaluation, with a signed request."""

import contextlib
import hashlib
import hmac
import json
import os
import re
import urllib.request
import uuid
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from evalfleet._version import __version__
from evalfleet.errors import EvalfleetError, Halt, JobError
from evalfleet.remote.faults import error_message, http_fault
from evalfleet.remote.service import Caller, ServiceError
from evalfleet.support.secrets import HIDDEN, Scrubber
from evalfleet.support.text import one_line, tell
from evalfleet.traces.documents import as_dict, require_name

TIMEOUT_S = 25
_SERVICE = "The evaluation API"
_REPLY_BYTES_READ = 1 << 20
_HEADER_SAFE = re.compile(r"[!-~]+")


@dataclass(frozen=True)
class Receiver:
    url: str = field(repr=False)
    secret: str = field(repr=False)

    @classmethod
    def from_environment(cls) -> "Receiver":
        url = os.environ.get("EVAL_API_ENDPOINT", "").strip()
        if not _is_usable(url):
            problem = "is not a plain http(s) URL with no password in it" if url else "is not set"
            raise JobError(
                f"EVAL_API_ENDPOINT {problem}. Set it, in the environment or in .env, to an "
                "address such as https://example.com/api/run_eval."
            )
        return cls(url, os.environ.get("EVAL_API_SECRET", ""))

    @property
    def address(self) -> str:
        """For showing. A query may hold a token."""
        return self.hide(_without_query(self.url))

    def sign(self, body: bytes) -> str:
        if not self.secret:
            return hashlib.sha256(body).hexdigest()
        return hmac.new(self.secret.encode(errors="surrogateescape"), body, "sha256").hexdigest()

    def hide(self, text: str) -> str:
        """Unlike a key, the secret is hidden however short it is, and also inside JSON."""
        if secret := self.secret.strip():
            escaped = [json.dumps(secret, ensure_ascii=only)[1:-1] for only in (True, False)]
            forms = [*escaped, escaped[0].replace("/", "\\/"), secret]
            text = re.sub("|".join(map(re.escape, forms)), HIDDEN, text)
        return Scrubber().text(text)


def trigger(
    receiver: Receiver,
    dataset_name: str,
    experiment_prefix: str,
    eval_type: str,
    idempotency_key: str | None = None,
) -> str:
    """Returns what the API said in accepting the request, if anything."""
    payload = {
        "dataset_name": require_name(dataset_name, "--dataset-name"),
        "experiment_prefix": require_name(experiment_prefix, "--experiment-prefix"),
        "eval_type": require_name(eval_type, "--eval-type"),
    }
    key = str(uuid.uuid4()) if idempotency_key is None else idempotency_key
    if not _HEADER_SAFE.fullmatch(key):
        raise JobError("--idempotency-key must be ASCII, with no spaces.")
    if not receiver.secret:
        tell(
            "Warning: EVAL_API_SECRET is not set, so X-Signature is a plain SHA-256 of the body. "
            "It proves nothing about the sender."
        )
    body = json.dumps(payload, sort_keys=True, separators=(",", ":")).encode()
    headers = {"Content-Type": "application/json", "User-Agent": f"evalfleet/{__version__}"}
    headers |= {"X-Signature": receiver.sign(body), "Idempotency-Key": key}
    try:
        return Caller(_SERVICE).call(lambda: _post(receiver, body, headers))
    except ServiceError as error:
        raise _explained(error, receiver, key) from None


def _post(receiver: Receiver, body: bytes, headers: dict[str, str]) -> str:
    # With no other handlers, every status comes back as a reply and no redirect is followed.
    opener = urllib.request.OpenerDirector()
    opener.add_handler(urllib.request.ProxyHandler())
    opener.add_handler(urllib.request.HTTPHandler())
    opener.add_handler(urllib.request.HTTPSHandler())
    opener.add_handler(urllib.request.UnknownHandler())
    request = urllib.request.Request(receiver.url, body, headers)
    with opener.open(request, timeout=TIMEOUT_S) as reply:
        raw = reply.read(_REPLY_BYTES_READ).decode(errors="replace")
    text = receiver.hide(raw)
    if 300 <= reply.status < 400:
        elsewhere = one_line(receiver.hide(_without_query(reply.headers.get("Location", ""))))
        raise JobError(
            f"{_SERVICE} redirected to '{elsewhere}' (HTTP {reply.status}), and a signed request "
            "follows no redirect. If that address is right, make it EVAL_API_ENDPOINT."
        )
    if reply.status >= 400:
        fault = http_fault(reply.status, dict(reply.headers), text)
        raise ServiceError(_SERVICE, fault, reply.status)
    if _reports_failure(raw):
        raise JobError(f"{_SERVICE} reported an error (HTTP {reply.status}): {error_message(text)}")
    return one_line(text, 500)


def _reports_failure(body: str) -> bool:
    """Some APIs send their errors with a 200."""
    try:
        said = as_dict(json.loads(body))
    except (ValueError, RecursionError):
        return False
    failed = str(said.get("status")).lower() in ("error", "failed", "rejected")
    return failed or bool(said.get("error")) or said.get("success") is False


def _explained(error: ServiceError, receiver: Receiver, key: str) -> EvalfleetError:
    said = error.fault.message.rstrip(".")
    if error.status in (401, 403):
        advice = "Check that EVAL_API_SECRET is" if receiver.secret else "Set EVAL_API_SECRET to"
        return JobError(
            f"{_SERVICE} refused the signature: {said}. {advice} the secret that the receiver has."
        )
    if error.outage or error.status == 409:
        return Halt(
            f"{_SERVICE} at {receiver.address} did not confirm the request: {said}. The evaluation "
            f"may have started. To ask again without starting another, add --idempotency-key {key}"
        )
    return JobError(
        f"{_SERVICE} at {receiver.address} refused the request: {said}. "
        "Check the options and EVAL_API_ENDPOINT."
    )


def _is_usable(url: str) -> bool:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        plain = bool(_HEADER_SAFE.fullmatch(url) and parts.hostname) and "@" not in parts.netloc
        return plain and parts.scheme in ("http", "https") and parts.port != 0
    return False


def _without_query(url: str) -> str:
    return re.split("[?#]", url)[0]

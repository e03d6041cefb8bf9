"""Small archives, and a receiver for signed requests."""

import hashlib
import hmac
import json
from pathlib import Path

from tests.mirrors.loopback import LoopbackService, Refusal, route

DAY = "2025-09-01"
WHERE = ("--project", "shop", "--date", DAY)


def record(value=None, key="final_verdict", source="app", **fields):
    return {"key": key, "value": value, "feedback_source": {"type": source}, **fields}


def run(run_id, *records, **fields):
    """A finished root run with these feedback records."""
    return {
        "id": run_id,
        "trace_id": run_id,
        "end_time": f"{DAY}T10:00:01",
        "inputs": {"query": f"Review {run_id}"},
        "outputs": {"confidence": 0.85, "decision": "PASS"},
        "feedback_records": list(records),
    } | fields


def put(run, time="100000", bare=False, root="data"):
    path = Path(root, "shop", DAY, f"{run['id']}_{time}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(run if bare else {"metadata": {}, "trace": run}), encoding="utf-8")
    return path


def load(path):
    return json.loads(path.read_text(encoding="utf-8"))


class Receiver(LoopbackService):
    """Checks signatures as docs/traces.md says to."""

    def __init__(self, secret):
        super().__init__()
        self.secret = secret
        self.reply = {"status": "queued"}
        self.refusal = None
        self.seen = []
        self.endpoint = f"{self.url}/run_eval"

    def admit(self, request):
        self.seen.append(request)
        expected = hashlib.sha256(request.body).hexdigest()
        if self.secret:
            expected = hmac.new(self.secret.encode(), request.body, hashlib.sha256).hexdigest()
        if not hmac.compare_digest(expected, request.headers.get("X-Signature", "")):
            raise Refusal(401, "Bad signature")

    @route("POST /run_eval")
    def _run(self, request):
        if self.refusal:
            raise self.refusal
        return self.reply

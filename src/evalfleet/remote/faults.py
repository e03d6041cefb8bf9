"""What a failed request means: wait, give up on the example, or give up on the model."""

import json
import math
import random
import re
import time
from collections.abc import Mapping
from typing import Any

from evalfleet.errors import Fault, FaultKind
from evalfleet.support.secrets import Scrubber
from evalfleet.support.text import one_line

_LONGEST_BACKOFF_S = 30
_BODY_CHARACTERS_READ = 20_000

# The body overrides the status: vendors send an empty account as 400 or 429, a bad key as 400,
# and one flagged input as 403.
_OUT_OF_QUOTA = re.compile(
    r"insufficient_quota|credit_balance_exhausted|spend_limit|usage_limit_exceeded"
    r"|credit balance is too low|specified (\w+ )?API usage limits"
    r'|"quotaId": ?"[^"]*PerDay|"quotaValue": ?"0"|\blimit: 0\b',
    re.IGNORECASE,
)
_ABOUT_THE_EXAMPLE = re.compile(
    r"context[ _-]?(length|window|size)|maximum context|too (long|large) for|prompt is too long"
    r"|(input|prompt) token count|too many (input )?tokens|string_above_max_length"
    r"|input is too long|request too large|request_too_large|reduce the length"
    r"|content[ _-]?(filter|policy|management)|moderation|flagged|invalid_prompt|\bsafety\b"
    r"|prohibited_content",
    re.IGNORECASE,
)
_ABOUT_THE_MODEL = re.compile(
    r"unsupported[ _](parameter|value)|(unknown|unrecognized)[ _]"
    r"(parameter|request argument|name|field|model)|extra[ _](inputs|forbidden)|not supported"
    r"|invalid[ _]model|model[ _]not[ _]found|not a valid model|does not exist|deprecated"
    r"|temperature|top_[pk]|max_(completion_)?tokens|response_format",
    re.IGNORECASE,
)


def backoff(failures: int) -> float:
    """Seconds to wait after so many failures. Jitter keeps callers from returning together."""
    ceiling = min(_LONGEST_BACKOFF_S, 0.5 * 2 ** min(failures - 1, 10))
    return float(ceiling * random.uniform(0.5, 1))


def http_fault(status: int, headers: Mapping[str, str], body: str) -> Fault:
    """The fault behind a reply that is not a success."""
    body = body[:_BODY_CHARACTERS_READ]
    lowered = {name.lower(): value for name, value in headers.items()}
    wait = _retry_after(lowered, body)
    kind = _kind(status, body, asked_to_wait=wait is not None)
    advice = lowered.get("x-should-retry")
    if advice == "true" and kind in (FaultKind.EXAMPLE, FaultKind.REFUSED, FaultKind.LASTING):
        kind = FaultKind.PASSING
    elif advice == "false" and kind not in (FaultKind.REFUSED, FaultKind.LASTING):
        kind = FaultKind.EXAMPLE
    return Fault(kind, f"HTTP {status}: {error_message(body)}", wait)


def _kind(status: int, body: str, asked_to_wait: bool) -> FaultKind:
    if status in (502, 503, 504, 529):
        return FaultKind.UNAVAILABLE
    if status >= 500 or status in (408, 409, 425):
        return FaultKind.PASSING
    if _OUT_OF_QUOTA.search(body):
        return FaultKind.LASTING
    if status == 429:
        # A request larger than the whole allowance would be refused for ever.
        return FaultKind.EXAMPLE if "request too large" in body.lower() else FaultKind.RATE_LIMIT
    if status == 402 and asked_to_wait:
        return FaultKind.RATE_LIMIT
    if status == 413 or (status in (400, 403, 422) and _ABOUT_THE_EXAMPLE.search(body)):
        return FaultKind.EXAMPLE
    if status in (401, 402, 404) or re.search("api[ _-]?key", body, re.IGNORECASE):
        return FaultKind.LASTING
    unreadable = status in (400, 422) and not _ABOUT_THE_MODEL.search(body)
    return FaultKind.EXAMPLE if unreadable else FaultKind.REFUSED


def _retry_after(headers: Mapping[str, str], body: str) -> float | None:
    if (milliseconds := _number(headers.get("retry-after-ms"))) is not None:
        return milliseconds / 1000
    if text := headers.get("retry-after"):
        if (seconds := _number(text)) is not None:
            return seconds
        from email.utils import mktime_tz, parsedate_tz

        if date := parsedate_tz(text):
            return max(0, mktime_tz(date) - time.time())
    delay = re.search(r'"retryDelay": ?"([\d.]+)s"', body)
    return _number(delay[1]) if delay else None


def _number(text: str | None) -> float | None:
    try:
        number = float(text or "")
    except ValueError:
        return None
    return max(0, number) if math.isfinite(number) else None


def error_message(body: str) -> str:
    """The part of an error body that is meant for people."""
    try:
        found: Any = json.loads(body)
    except (ValueError, RecursionError):
        found = body
    if isinstance(found, list) and found:
        found = found[0]
    code = None
    for key in ("error", "detail", "message"):
        if isinstance(found, dict) and found.get(key):
            code = found.get("code") or found.get("type") or code
            found = found[key]
    message = found if isinstance(found, str) else json.dumps(found, ensure_ascii=False)
    suffix = f" ({one_line(code, 60)})" if isinstance(code, str) and code != "error" else ""
    return (one_line(message, 1000) or "no explanation given") + suffix


def exception_fault(error: BaseException) -> Fault:
    """The fault behind an exception from users' code or a vendor's SDK."""
    if isinstance(error, Fault):
        return error
    message = Scrubber().text(f"{type(error).__name__}: {error}".removesuffix(": "))
    message = message[:_BODY_CHARACTERS_READ]
    response = getattr(error, "response", None)
    status = getattr(error, "status_code", None) or getattr(response, "status_code", None)
    if isinstance(status, int) and status >= 400:
        headers = getattr(response, "headers", None)
        fault = http_fault(status, headers if isinstance(headers, Mapping) else {}, message)
        return Fault(fault.kind, message, fault.retry_after)
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    if re.search(r"Connect(ion|or)?Error|Timeout", names):
        return Fault(FaultKind.UNAVAILABLE, message)
    return Fault(FaultKind.EXAMPLE, message)

"""Reading a judge's reply. Where it is not plain which verdict was meant, there is none."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from evalfleet.targets.wire import split_thought

LONGEST_REPLY = 100_000  # characters, after any think block
_MOST_BRACES_TRIED = 50
_VERDICT_KEYS = ("verdict", "correct", "is_correct", "correctness", "grade", "score", "rating")
_REASON_KEYS = ("reason", "reasoning", "explanation", "comment")
_PASSES = {"correct", "pass", "true", "yes"}
_FAILS = {"incorrect", "not correct", "wrong", "fail", "false", "no"}

_LABEL = (
    r"(?:(?:my|final|overall|the) ){0,3}"
    r"(?:verdict|grade|judge?ment|result|score|rating)(?: is:?| ?[:=-]) ?"
)
_WORD = r"(correct|incorrect|not correct|wrong|pass|fail)"
_NUMBER = r"(-?\d{1,9}(?:\.\d{1,9})?(?: ?(?:/|out of) ?\d{1,9})?)"
# A verdict stands alone: "Correct answer: Paris", "Correct: no" and "Correct?" are none.
_ALONE = r"(?= ?(?:$|[.!;,(](?!\d)| [-–—] (?!\d)|[–—](?!\d)|: (?!(?:no|false|yes|true)\b)))"
_SENTENCE = re.compile(
    r"(?:^|[.,:] )(?:(?:so|therefore|thus|hence),? )?(?:the|this) "
    rf"(?:submitted |given |model's )?(?:answer|response|submission) is {_WORD}(?=$|[.!]| because)"
)
_QUOTED = re.compile(r'"[^"\n]{0,500}"|“[^”\n]{0,500}”|^>.*', re.MULTILINE)
_DECORATION = re.compile(r"[*_`#\[\]✅❌]")


class Unreadable(ValueError):
    pass


def read_verdict(reply: str, scale: tuple[float, float] | None) -> tuple[float, str]:
    """The score and the judge's reason: 1 or 0, or a number on the scale."""
    reply = split_thought(reply)[0]
    if len(reply) > LONGEST_REPLY:
        raise Unreadable("the reply is too long to be a verdict")
    text = "".join(c for c in reply if unicodedata.category(c) != "Cf").replace("\xa0", " ")
    text = split_thought(text)[0].strip()
    value = partial(_on_scale, scale=scale) if scale else _pass_or_fail
    objects, prose = _json_objects(text)
    found = {value(item[key]) for item in objects for key in _verdict_keys(item)}
    found |= _stated(prose, _NUMBER if scale else _WORD, value, sentences=not scale)
    if not found:
        raise Unreadable("the reply holds no verdict")
    if len(found) > 1:
        raise Unreadable("the reply holds more than one verdict")
    reasons = (str(item[key]) for item in objects for key in _REASON_KEYS if item.get(key))
    return found.pop(), next(reasons, text)


def _verdict_keys(item: dict[str, Any]) -> Iterator[str]:
    return iter([key for key in _VERDICT_KEYS if key in item][:1])


def _json_objects(text: str) -> tuple[list[dict[str, Any]], str]:
    """The JSON objects that end a line of their own, and the text round them."""
    decoder = json.JSONDecoder(strict=False, object_pairs_hook=_without_repeats)
    objects, prose, done = [], [], 0
    for brace, _ in zip(re.finditer(r"\{", text), range(_MOST_BRACES_TRIED), strict=False):
        if brace.start() < done:
            continue
        try:
            item, end = decoder.raw_decode(text, brace.start())
        except (json.JSONDecodeError, RecursionError):
            continue
        # One in the middle of a sentence is being quoted, perhaps from the answer under test.
        if not text[end:].partition("\n")[0].strip("` .\r"):
            objects.append(item)
        prose.append(text[done : brace.start()])
        done = end
    return objects, " ".join([*prose, text[done:]])


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    item: dict[str, Any] = {}
    for key, value in pairs:
        if item.setdefault(key.strip().lower(), value) != value:
            raise Unreadable("the reply holds more than one verdict")
    return item


def _stated(prose: str, what: str, value: Callable[[Any], float], sentences: bool) -> set[float]:
    plain = unicodedata.normalize("NFKC", prose).lower()
    plain = plain.strip("\"' .") if re.fullmatch(r"[\"'][\w ./]+[\"']\.?", plain) else plain
    plain = _DECORATION.sub("", _QUOTED.sub("…", plain))
    lines = [" ".join(line.split()) for line in plain.splitlines() if line.strip()]
    if not lines:
        return set()
    said = []
    for line in lines:
        said += re.findall(rf"(?:^|^- |[.!] ){_LABEL}{what}{_ALONE}", line)
        said += re.findall(rf"^{what}[.!]?$", line)
    if sentences:  # "1. First, ..." is no rating, but "Correct. It ..." is a verdict
        said += re.findall(rf"^{what}{_ALONE}", lines[0])
        said += re.findall(rf"[.!] {what}[.!]?$", lines[-1])
        said = said or [word for line in lines for word in _SENTENCE.findall(line)]
    else:
        said += re.findall(rf"^(?=[\d.]+ ?(?:/|out of)){what}{_ALONE}", lines[0])
    return {value(word) for word in said}


def _pass_or_fail(said: Any) -> float:
    word = str(said).strip(" .*").lower()
    if word in _PASSES or word in ("1", "1.0"):
        return 1.0
    if word in _FAILS or word in ("0", "0.0"):
        return 0.0
    raise Unreadable(f"'{word[:40]}' is neither correct nor incorrect")


def _on_scale(said: Any, scale: tuple[float, float]) -> float:
    low, high = scale
    try:
        number, *out_of = map(float, re.split("/|out of", str(said)))
    except ValueError:
        raise Unreadable(f"'{str(said)[:40]}' is not a number") from None
    if not low <= number <= high or out_of not in ([], [high]):
        raise Unreadable(f"{str(said)[:40]} is not on the scale from {low:g} to {high:g}")
    return number

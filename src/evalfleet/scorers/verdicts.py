"""Reading a judge's reply. Where it is not plain which verdict was meant, there is none."""

import json
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from typing import Any

from evalfleet.targets.wire import split_thought

LONGEST_REPLY = 100_000  # characters, after any think block
_MOST_BRACES_TRIED = 50
_VERDICT_KEYS = ("verdict", "correct", "is_correct", "correctness", "grade", "score", "rating")
_RATING_KEYS = ("score", "rating", "grade", "verdict", "correctness")
_SCALE_KEYS = {"out_of", "max", "max_score"}
_REASON_KEYS = ("reason", "reasoning", "explanation", "comment")
_PASSES = {"correct", "pass", "true", "yes"}
_FAILS = {"incorrect", "not correct", "wrong", "fail", "false", "no"}

_LABEL = r"(?:verdict|grade|judge?ment|result|score|rating)(?: ?[:=-]|(?<!result) is:?) ?"
_HEADING = r"^(?:final answer|(?:final )?(?:assessment|conclusion|decision|evaluation)): ?"
_WORD = r"(correct|incorrect|not correct|wrong|pass|fail)"
_NUMBER = r"(-?\d{1,9}(?:\.\d{1,9})?(?: ?(?:/|\(?out of) ?\d{1,9})?+)"
# A verdict stands alone: "Correct answer: Paris", "Correct: no" and "Correct?" are none.
_YES_OR_NO = r"(?:no|false|yes|true)(?:$|[.,!])"
_ALONE = rf"(?= ?(?:$|[.!;,()](?!\d| ?partial| ?partly)|(?: [-–—] |[–—]|: )(?!\d|{_YES_OR_NO})))"
_SUBJECT = (
    r"(?:the|this) (?:submitted |given |final |model's )?(?:answer|response|submission)"
    r"(?: under test)?"
)
_CLAUSE = r"(?:^|[.,:] )(?:(?:so|therefore|thus|hence),? )?"
_SENTENCE = re.compile(rf"{_CLAUSE}{_SUBJECT} is {_WORD}(?=$|[.!]| because)")
_CLOSING = re.compile(
    rf"(?:{_CLAUSE}{_SUBJECT} is|\b(?:so|therefore|thus|hence),? it is"
    r"|[.,;] (?:so|therefore|thus|hence|(?:actually|no),? it is)"
    rf"|\b(?:i|must) (?:mark|grade|judge) (?:it|this)(?: as)?)(?: actually)? {_WORD}[.!]?$"
)
_SECOND_THOUGHT = re.compile(
    r"(?:^|(?<=[.!] )|\bbut )(?:wait[,.!:]|on (?:reflection|second thought)\b)"
    r"|(?<=^correct),? at first\b",
    re.MULTILINE,
)
_FALLS_SHORT = re.compile(r"\bso it (?:fails|does not match)[.!]?$")
_UNTICKED = re.compile(r"^[-* ]{0,9}\[ \].*|\[x\]", re.MULTILINE)
_ANSWERED_NO = re.compile(r"^correct\n(?=(?:no|false)(?:$|[.,!]))", re.MULTILINE)
_QUOTED = re.compile(
    r'"[^"\n]{0,500}"|“[^”\n]{0,500}”|^>.*'
    # One word in these marks is more likely stressed than quoted.
    r"|(?<=\S )(?=.[^ `'’\n]{1,100} )(?:`[^`\n]{0,500}`|['‘][^'’\n]{0,500}['’](?!\w))",
    re.MULTILINE,
)
_ESCAPE = re.compile(r'(\\["\\/bfnrt]|\\u[0-9a-fA-F]{4})|\\')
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
    keys = _RATING_KEYS if scale else _VERDICT_KEYS
    keyed = [(item, key) for item in objects for key in [k for k in keys if k in item][:1]]
    found = {value(item[key]) for item, key in keyed}
    for item, key in keyed:
        if key in ("score", "rating", "grade"):
            _require_own_scale(item, scale[1] if scale else 1)
    lines, read = _plain_lines(prose), _rated if scale else _pronounced
    found |= set(map(value, read(lines)))
    _, *second_thoughts = _SECOND_THOUGHT.split("\n".join(lines))
    if second_thoughts and not objects and not list(read(second_thoughts[-1].split("\n"))):
        raise Unreadable("the reply thinks again and ends with no verdict")
    if not found:
        raise Unreadable("the reply holds no verdict")
    if len(found) > 1:
        raise Unreadable("the reply holds more than one verdict")
    reasons = (str(item[key]) for item in objects for key in _REASON_KEYS if item.get(key))
    return found.pop(), next(reasons, text)


def _require_own_scale(item: dict[str, Any], high: float) -> None:
    for key in item.keys() & _SCALE_KEYS:
        if str(item[key]) not in ("None", f"{high:g}", str(float(high))):
            raise Unreadable(f"the score is out of {str(item[key])[:40]}, not {high:g}")


def _json_objects(text: str) -> tuple[list[dict[str, Any]], str]:
    """The JSON objects that open the reply or end a line, and the text round them."""
    text = _ESCAPE.sub(lambda match: match[1] or r"\\", text)  # LaTeX in a reason, unescaped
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
        if not brace.start() or not text[end:].partition("\n")[0].strip("` .\r"):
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


def _plain_lines(prose: str) -> list[str]:
    """In lower case, without decoration, and without what is only being quoted."""
    plain = unicodedata.normalize("NFKC", prose).lower()
    plain = plain.strip("\"' .") if re.fullmatch(r"[\"'][\w ./]+[\"']\.?", plain) else plain
    plain = _DECORATION.sub("", _UNTICKED.sub("", _QUOTED.sub("…", plain)))
    plain = "\n".join(" ".join(line.split()) for line in plain.splitlines() if line.strip())
    return _ANSWERED_NO.sub("correct: ", plain).splitlines()  # a heading, and no verdict


def _labelled_or_alone(lines: list[str], what: str) -> Iterator[str]:
    for line in lines:
        yield from re.findall(rf"\b{_LABEL}{what}{_ALONE}", line)
        yield from re.findall(rf"(?:^|{_HEADING}){what}[.!]?$", line)


def _rated(lines: list[str]) -> Iterator[str]:
    yield from _labelled_or_alone(lines, _NUMBER)
    for line in lines:
        yield from re.findall(rf"\bi (?:give|rate) it (?:an? )?{_NUMBER}{_ALONE}", line)
        if re.search(rf"\b{_LABEL}{_NUMBER}{_ALONE}", line):  # it may have been of one part only
            yield from re.findall(rf", so {_NUMBER}[.!]?$", line)
    for line in lines[:1]:  # "4/5. It..." is a rating, and "1. First..." is not
        yield from re.findall(rf"^(?=[\d.]+ ?(?:/|out of)){_NUMBER}{_ALONE}", line)


def _pronounced(lines: list[str]) -> list[str]:
    if not lines:
        return []
    said = list(_labelled_or_alone(lines, _WORD))
    said += re.findall(rf"^{_WORD}{_ALONE}", lines[0])
    said += re.findall(rf"[.!] {_WORD}[.!]?$", lines[-1])
    # A closing sentence may take back a verdict, or show that the one above was being quoted.
    said += _CLOSING.findall(lines[-1])
    said += ["fail"] if said and _FALLS_SHORT.search(lines[-1]) else []
    return said or [word for line in lines for word in _SENTENCE.findall(line)]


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
        number, *out_of = map(float, re.split(r"/|\(?out of", str(said)))
    except ValueError:
        raise Unreadable(f"'{str(said)[:40]}' is not a number") from None
    if not low <= number <= high or out_of not in ([], [high]):
        raise Unreadable(f"{str(said)[:40]} is not on the scale from {low:g} to {high:g}")
    return number

"""Finding the number, the letter or the JSON in an answer. Each takes linear time."""

import re
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import msgspec

NOTHING: Any = object()  # no JSON, which is not JSON's null

_MAX_DIGITS = 1000
_CURRENCY = r"(?:\\?[$€£¥₹])"
_NUMBER = (
    # A dash after a word, a digit or a bracket joins or subtracts: "3-4", "COVID-19".
    rf"(?:(?<![\w)\]%-])(?P<minus>[-−–]){_CURRENCY}?)?"
    r"(?:\\[dt]?frac\{(?P<top>-?[0-9]{1,50})\}\{(?P<bottom>[0-9]{1,50})\}"
    r"|(?P<digits>[0-9]++(?:[.,/][0-9]++)*+|(?<![\w.])\.[0-9]++)"
    r"(?P<exponent>[eE][-+]?[0-9]{1,3}(?![0-9]))?)"
)
_ANY_NUMBER = re.compile(_NUMBER)
# To the end of its line but for a unit, so that the heading "#### 2. Check" is not an answer.
_MARKED_NUMBER = re.compile(
    rf"####[ \t]*+{_CURRENCY}?\+?{_NUMBER}(?:[ \t]?[%€a-z]{{1,20}})?\.?[ \t\r]*+$", re.MULTILINE
)
_GROUP_SEPARATOR = re.compile(r"(?<=[0-9])(?:\{,\}|,?\\[,!]|['’\u00a0\u2009\u202f])(?=[0-9]{3})")
_COMMA_GROUPS = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{2,3})*,[0-9]{3}(?:\.[0-9]+)?")
_DOT_GROUPS = re.compile(r"[0-9]+,[0-9]+|[1-9][0-9]{0,2}(?:\.[0-9]{3})+(?:,[0-9]+|\.[0-9]{3})")
_PLAIN = re.compile(r"[0-9]*\.?[0-9]+")


def find_number(text: str) -> Fraction | None:
    """The number on the last `#### 18` line, or else the last number."""
    text = _GROUP_SEPARATOR.sub(",", text)
    match = last(_MARKED_NUMBER.finditer(text)) or last(_ANY_NUMBER.finditer(text))
    if match is None or len(match[0]) > _MAX_DIGITS:
        return None
    parts = [match["top"], match["bottom"]] if match["top"] else match["digits"].split("/")
    value = _decimal(parts[-1])
    if len(parts) == 2:  # more would be a date
        if not value:
            return None
        value = _decimal(parts[0]) / value
    if match["exponent"]:
        value *= Fraction(10) ** int(match["exponent"][1:])
    return -value if match["minus"] else value


def _decimal(digits: str) -> Fraction:
    if _PLAIN.fullmatch(digits.lstrip("-")):
        return Fraction(digits)
    if _COMMA_GROUPS.fullmatch(digits):
        return Fraction(digits.replace(",", ""))
    if _DOT_GROUPS.fullmatch(digits):  # 1,5 and 1.234,56
        return Fraction(digits.replace(".", "").replace(",", "."))
    final = digits.rpartition(",")[2]  # of a list such as 1,2,3
    return Fraction(final if _PLAIN.fullmatch(final) else final.rpartition(".")[2])


_SHORT_ANSWER = 200
_DECORATION = re.compile(r"\\(?:text|textbf|mathrm|mathbf)(?=\{)|\\[()\[\]]|[*_`$\"“”]")
_LONE = re.compile(r"[(\[]?([A-Za-z])[)\]]?[.:]?")
_LETTER = r"(?:[(\[{]{1,2}([A-Za-z])[)\]}]|([A-Z])(?![\w'’]|[-.]\w)|([a-z])(?=[.)]?[ \t]*+$))"
_DECLARED = re.compile(
    r"(?i:\b(?<!wrong )(?<!incorrect )(?:answer|(?:correct|best|right) (?:option|choice))"
    r"(?:(?: is| would be| must be| should be)[ ]?:?|[ ]?[:=])"
    r"|\bI (?:would )?(?:choose|pick|select)|<answer>|\\boxed)"
    rf"\s{{0,20}}+(?i:(?:option|choice|letter) )?{_LETTER}",
    re.MULTILINE,
)
_HEDGE = re.compile(
    r"\)?(?:,? ?(?:or|and|/|&) ?(?:option )?\(?(?!I [a-z])[A-Z]|, ?\(?[A-Z](?! (?!or |and )[a-z]))"
    r"(?![\w'’])"
)
_WORD_AFTER = re.compile(r" (?!because\b|since\b|as\b|is\b|which\b)[a-z0-9]")
_LABEL = re.compile(
    r"^[ \t]*+(?:\(([A-Za-z])\)|([A-Z])(?:[.):](?!\w)| - |,? because |[ \t]*+$))", re.MULTILINE
)
_MENTION = re.compile(
    r"(?<!\w)\(([A-Z])\)|\b(?i:option|choice) ([A-Z])\b|\b([A-Z]) is (?:the )?(?:correct|right)\b"
)
_DENIAL = re.compile(r"(?i)\b(?:not|incorrect|wrong|neither|none)\b|n['’]t\b")


def find_choice(text: str) -> str | None:
    """The letter chosen. An answer that names several, or none, has chosen none."""
    text = _DECORATION.sub("", text).strip()
    declared = last(match for match in _DECLARED.finditer(text) if not _is_a_word(match))
    if declared:
        return None if _HEDGE.match(text, declared.end()) else _letter(declared)
    lone = [_LONE.fullmatch(line.strip()) for line in text.split("\n")]
    if (edge := lone[0] or lone[-1]) and len({_letter(match) for match in lone if match}) == 1:
        return _letter(edge)
    labels = {_letter(match) for match in _LABEL.finditer(text)}
    if (opening := _LABEL.match(text)) and len(labels) == 1:
        return None if _HEDGE.match(text, opening.end()) else _letter(opening)
    # In a longer text, a letter that is only mentioned may be reasoning that was cut short.
    if len(text) > _SHORT_ANSWER or _DENIAL.search(text):
        return None
    named = labels | {_letter(match) for match in _MENTION.finditer(text)}
    return named.pop() if len(named) == 1 else None


def labelled_choice(text: str) -> str | None:
    """The letter of an expected answer such as `B`, `(b)` or `B. Paris`."""
    match = _LONE.fullmatch(text.strip()) or _LABEL.match(text.strip())
    return _letter(match) if match else None


def _letter(match: re.Match[str]) -> str:
    return match[match.lastindex or 0].upper()


def _is_a_word(match: re.Match[str]) -> bool:
    """As in "Answer: A dog" and "Answer: I think"."""
    following = match.string[match.end() : match.end() + 20]
    hedged = _HEDGE.match(following) is not None
    return match[2] in ("A", "I") and _WORD_AFTER.match(following) is not None and not hedged


def parse_json(text: str) -> Any:
    try:
        return msgspec.json.decode(text.strip())
    except (ValueError, RecursionError):
        return NOTHING


def find_json(text: str) -> Any:
    """The whole text as JSON, or its last fenced block, or what its outer brackets hold."""
    return next(
        (value for value in map(parse_json, _json_spans(text)) if value is not NOTHING), NOTHING
    )


def _json_spans(text: str) -> Iterator[str]:
    yield text
    for block in reversed(text.split("```")[1::2]):
        yield block[4:] if block[:4].lower() == "json" else block
    spans = [text[text.find(left) : text.rfind(right) + 1] for left, right in ("{}", "[]")]
    yield from sorted((span for span in spans if len(span) > 1), key=len, reverse=True)


def last(matches: Iterator[re.Match[str]]) -> re.Match[str] | None:
    return next(iter(deque(matches, maxlen=1)), None)

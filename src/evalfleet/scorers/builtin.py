"""The built-in scorers: each takes its options and gives `check(output, expected)`.

An answer in which nothing can be found is wrong. An expected value that cannot be used raises
ValueError, whatever the answer: that row has no score, rather than a zero or a free pass.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from evalfleet.errors import JobError
from evalfleet.scorers import extraction, numbers
from evalfleet.scorers.extraction import NOTHING
from evalfleet.support.text import as_text, one_line
from evalfleet.support.turns import last_reply

if TYPE_CHECKING:
    from evalfleet.datasets.promptfoo import Assertion

Check = Callable[[Any, Any], bool]

# Normalising takes quadratic time in the number of accents on one letter.
_PILE_OF_MARKS = re.compile(r"(?<![^\w\0-\x7f])[^\w\0-\x7f]{200}")


def exact(*, ignore_case: bool = False) -> Check:
    _require_flag("exact", "ignore_case", ignore_case)

    def equal(output: Any, expected: Any) -> bool:
        if isinstance(output, dict | list) and isinstance(expected, dict | list):
            return same_json(output, expected)
        if isinstance(output, int | float | dict | list) and isinstance(expected, str):
            # A function's 5.0 or True against a cell, which can only be text.
            cell = expected.lower() if isinstance(output, bool) else expected
            if same_json(output, extraction.parse_json(cell)):
                return True
        if _is_number(output) and _is_number(expected):
            return bool(output == expected)
        fold = ignore_case or isinstance(expected, bool)
        return _text(output, fold) == _text(expected, fold)

    def check(output: Any, expected: Any) -> bool:
        if isinstance(output, dict | list) and same_json(output, expected):
            return True
        return any(equal(output, each) for each in _any_of(expected))

    return check


def contains(*, ignore_case: bool = False) -> Check:
    _require_flag("contains", "ignore_case", ignore_case)

    def check(output: Any, expected: Any) -> bool:
        expected = _span_texts(_said(expected))
        wanted = [_text(each, ignore_case) for each in _any_of(expected)]
        texts = [_text(part, ignore_case) for part in _searchable(_said(output), expected)]
        return any(each in text for each in wanted for text in texts)

    return check


def numeric(*, tolerance: float = 0, relative_tolerance: float = 0) -> Check:
    margin = _margin("numeric", "tolerance", tolerance)
    share = _margin("numeric", "relative_tolerance", relative_tolerance)

    def check(output: Any, expected: Any) -> bool:
        wanted = _read_each(expected, numbers.expected_number, "plain number")
        found = numbers.find_number(_text(output))
        if found is None:
            return False
        return any(
            found == each or abs(found - each) <= max(margin, share * abs(each)) for each in wanted
        )

    return check


def choice() -> Check:
    def check(output: Any, expected: Any) -> bool:
        wanted = _read_each(expected, extraction.labelled_choice, "option's letter")
        return extraction.find_choice(_text(output)) in wanted

    return check


def regex(
    *,
    pattern: str = "",
    expected_pattern: str | None = None,
    match: str = "last",
    compare: str = "exact",
    ignore_case: bool = False,
    tolerance: float = 0,
) -> Check:
    _require_flag("regex", "ignore_case", ignore_case)
    _require_one_of("match", match, ["last", "first"])
    comparers = {
        "exact": exact(ignore_case=ignore_case),
        "contains": contains(ignore_case=ignore_case),
        "numeric": numeric(tolerance=tolerance),
        "choice": choice(),
        "json": json(),
    }
    _require_one_of("compare", compare, list(comparers))
    if tolerance and compare != "numeric":
        raise JobError('The scorer regex takes a tolerance only with compare = "numeric".')
    extract = _extractor("pattern", pattern, match, ignore_case)
    extract_expected = None
    if expected_pattern is not None:
        extract_expected = _extractor("expected_pattern", expected_pattern, match, ignore_case)

    def check(output: Any, expected: Any) -> bool:
        if extract_expected:
            expected = _read_each(expected, extract_expected, "match for expected_pattern")
        found = extract(_text(output))
        return comparers[compare](found, expected) and found is not None

    return check


def json(*, any_of: bool = False) -> Check:
    """Here a list is the value itself, unless `any_of`: 1 is no answer to [1, 2]."""
    _require_flag("json", "any_of", any_of)

    def check(output: Any, expected: Any) -> bool:
        wanted = _json_alternatives(expected, any_of)
        found = extraction.find_json(output) if isinstance(output, str) else output
        return any(same_json(found, each) for each in wanted)

    return check


def promptfoo() -> Check:
    from evalfleet.datasets.promptfoo import assertions

    def check(output: Any, expected: Any) -> bool:
        text = _text(output)
        # Lists, not generators: a check that cannot be run must raise whatever the others say.
        results = [
            [_holds(assertion, text) != assertion.negated for assertion in assertions(each)]
            for each in _any_of(expected)
        ]
        return any(map(all, results))

    return check


BUILTINS: dict[str, Callable[..., Check]] = {
    factory.__name__: factory
    for factory in (exact, contains, numeric, choice, regex, json, promptfoo)
}


def what_is_missing(scorer: str, output: Any) -> str | None:
    """Tells an answer that could not be read from one that was read and is wrong."""
    if scorer == "numeric" and numbers.find_number(_text(output)) is None:
        return "No number was found in the answer."
    if scorer == "choice" and extraction.find_choice(_text(output)) is None:
        return "No single letter was found in the answer."
    if scorer == "json" and isinstance(output, str) and extraction.find_json(output) is NOTHING:
        return "No JSON was found in the answer."
    return None


def _text(value: Any, ignore_case: bool = False) -> str:
    """Trimmed, and alike however its accents and line ends were encoded."""
    text = "" if value is None else as_text(_said(value)).strip().replace("\r\n", "\n")
    if not text.isascii() and not _PILE_OF_MARKS.search(text):
        text = unicodedata.normalize("NFC", text)
    return text.casefold() if ignore_case else text


def _said(value: Any) -> Any:
    reply = None if isinstance(value, str) else last_reply(value)
    return value if reply is None else reply


def _searchable(output: Any, expected: Any) -> list[Any]:
    """The values in an answer: neither a dict's keys nor JSON's escapes are what it says."""
    if isinstance(output, dict | list) and not isinstance(expected, dict):
        parts = output.values() if isinstance(output, dict) else output
        return [leaf for part in parts for leaf in _searchable(part, expected)]
    return [output]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _span_texts(expected: Any) -> Any:
    """The texts of SQuAD's `{"text": ..., "answer_start": ...}`; anything else as it is."""
    if isinstance(expected, str) and expected.startswith(("{", "[")) and "answer_start" in expected:
        expected = extraction.parse_json(expected)
        if expected is NOTHING:
            raise ValueError("the expected answer looks like SQuAD's, but is not JSON")
    spans = expected if isinstance(expected, list) else [expected]
    if not all(isinstance(span, dict) and {"text", "answer_start"} <= set(span) for span in spans):
        return expected
    return [text for span in spans for text in _any_of(span["text"])]


def _any_of(expected: Any) -> list[Any]:
    expected = _span_texts(_said(expected))
    listed = expected if isinstance(expected, list) else [expected]
    if not listed or any(each is None or not as_text(each).strip() for each in listed):
        raise ValueError("the expected answer is empty, or lists an empty one")
    return listed


def _read_each(expected: Any, read: Callable[[str], Any], what: str) -> list[Any]:
    values = []
    for each in _any_of(expected):
        if (value := read(_text(each))) is None:
            raise ValueError(f"no {what} in the expected answer '{one_line(_text(each), 80)}'")
        values.append(value)
    return values


def _json_alternatives(expected: Any, any_of: bool) -> list[Any]:
    def parsed(value: Any) -> Any:
        return extraction.find_json(value) if isinstance(value, str) else value

    value = parsed(expected)
    if value is NOTHING or expected is None:
        raise ValueError(f"the expected answer is not JSON: '{one_line(_text(expected), 80)}'")
    if not isinstance(value, list) or not value:
        return [value]
    texts = [extraction.parse_json(each) if isinstance(each, str) else NOTHING for each in value]
    if any_of or all(isinstance(each, dict | list) for each in texts):
        return [each if text is NOTHING else text for each, text in zip(value, texts, strict=True)]
    return [value]


def same_json(left: Any, right: Any) -> bool:
    """As ==, but true is not 1."""
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(same_json(left[k], right[k]) for k in left)
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(same_json, left, right))
    return isinstance(left, bool) == isinstance(right, bool) and bool(left == right)


def _holds(assertion: "Assertion", text: str) -> bool:
    kind, value = assertion.kind, _text(assertion.value)
    if not assertion.is_run:
        raise ValueError(f"promptfoo's '{kind}' check is not one that evalfleet runs")
    if kind == "is-json":
        return extraction.parse_json(text) is not NOTHING
    listed = [value]
    if kind.endswith(("-any", "-all")):
        listed = [
            part
            for row in csv.reader(io.StringIO(value, None), skipinitialspace=True)
            for part in row
        ]
    parts = [part.strip() for part in listed if part.strip()]
    if not parts:
        raise ValueError(f"promptfoo's '{kind}' check has no value")
    if kind == "equals":
        return text == value
    if kind == "starts-with":
        return text.startswith(value)
    if kind == "regex":
        try:
            return re.search(re.sub(r"\(\?<(?=\w)", "(?P<", value), text) is not None
        except re.error as error:
            raise ValueError(f"'{one_line(value, 80)}' is not a valid pattern: {error}") from None
    if kind.startswith("i"):
        text, parts = text.casefold(), [part.casefold() for part in parts]
    return (any if kind.endswith("-any") else all)(part in text for part in parts)


def _extractor(
    option: str, pattern: Any, which: str, ignore_case: bool
) -> Callable[[str], str | None]:
    if not isinstance(pattern, str) or not pattern:
        raise JobError(f"The scorer regex needs a pattern, such as {option} = 'Answer: (.+)'.")
    try:
        compiled = re.compile(pattern, re.IGNORECASE if ignore_case else 0)
    except (re.error, OverflowError) as error:
        raise JobError(f"The scorer regex cannot use {option} = '{pattern}': {error}.") from None

    def extract(text: str) -> str | None:
        matches = (match for match in compiled.finditer(text) if match[0])
        match = next(matches, None) if which == "first" else extraction.last(matches)
        if match is None:
            return None
        return next((group for group in match.groups() or [match[0]] if group is not None), None)

    return extract


def _require_flag(scorer: str, option: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise JobError(f"The scorer {scorer} needs {option} to be true or false, not {value!r}.")


def _require_one_of(option: str, value: Any, allowed: list[str]) -> None:
    if value not in allowed:
        raise JobError(
            f"The scorer regex needs {option} to be one of {', '.join(allowed)}, not {value!r}."
        )


def _margin(scorer: str, option: str, value: Any) -> Fraction:
    if not _is_number(value) or not 0 <= value < math.inf:
        raise JobError(f"The scorer {scorer} needs {option} to be 0 or more, not {value!r}.")
    return Fraction(str(value))

"""What people call their columns. Names here are in the form that `plain` gives."""

import re

# In each list the first group that a dataset has decides, and two from one group are ambiguous.
EXPECTED = (
    {"human_verdict"},
    {
        *("expected", "expected_output", "expected_answer", "expected_response", "expected_result"),
        *("ideal", "ideal_answer", "ground_truth", "ground_truths", "groundtruth"),
        *("gold", "gold_answer", "gold_label", "golden_answer", "best_answer", "correct_answer"),
        *("reference_answer", "reference_output"),
    },
    {
        *("answer", "answers", "answer_key", "final_answer", "target", "targets", "label"),
        *("reference", "references", "correct_answers"),
        *("antwort", "respuesta", "réponse", "resposta", "risposta", "odpověď", "odpowiedź"),
    },
    {"output", "outputs", "solution", "completion", "response"},
)
QUESTION = (
    {
        *("question", "questions", "input", "inputs", "prompt", "problem", "user_input"),
        *("messages", "conversation"),
        *("frage", "pregunta", "pergunta", "domanda", "otázka", "pytanie"),
    },
    {"query"},
    {"instruction", "text", "sentence"},
)
ID = ("id", "example_id", "uuid", "uid")
# Beside a column named "question", and failing any other, this is the answer: text to SQL.
QUERY = {"query", "sql", "gold_sql", "gold_query"}
# What a question cannot be answered without.
COMPANION = {
    *("context", "contexts", "passage", "paragraph", "document", "article", "story", "text"),
    *("instruction", "instructions", "system", "system_prompt", "schema", "table"),
}
OPTION_LISTS = {"choices", "options", "answer_choices", "answer_options"}
BOOKKEEPING = {
    *("category", "type", "subject", "tag", "tags", "difficulty", "level", "split", "source"),
    *("canary", "metadata", "note", "notes", "comment", "comments", "index", "idx"),
}

_TELLING_WORDS = {
    *("answer", "answers", "expected", "ideal", "gold", "truth", "target", "label", "reference"),
    *("correct", "incorrect", "solution", "explanation", "rationale", "reasoning", "verdict"),
    *("output", "outputs", "prediction", "response", "completion", "score"),
}
_KNOWN = {*ID, *COMPANION, *OPTION_LISTS}.union(*EXPECTED, *QUESTION)
_NUMBERED_OPTION = re.compile(r"(?:option|choice)_?[0-9]")
_OPTION = re.compile(r"(?:(?:option|choice|answer)_)?([a-j])")


def plain(name: str) -> str:
    """`Best Answer`, `best-answer` and `bestAnswer` are all `best_answer`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return "_".join(re.findall(r"[^\W_]+", spaced.lower()))


def is_known(name: str) -> bool:
    return len(name) < 100 and (
        plain(name) in _KNOWN or name.strip().lower().startswith(("input_", "output_", "__"))
    )


def may_give_answer_away(name: str) -> bool:
    return not _TELLING_WORDS.isdisjoint(plain(name).split("_"))


def is_unlettered_option(name: str) -> bool:
    return plain(name) in OPTION_LISTS or _NUMBERED_OPTION.fullmatch(plain(name)) is not None


def option_letter(name: str) -> str | None:
    match = _OPTION.fullmatch(plain(name))
    return match[1].upper() if match else None

"""Chats and tool calls, on their way to a model and back."""

import pytest

from evalfleet.records import Example, Layout
from evalfleet.scorers.builtin import BUILTINS
from evalfleet.targets.prompter import Prompter
from tests.model_server import completion


def turn(role, content):
    return {"role": role, "content": content}


def calling(arguments, content=None, call_id="theirs"):
    call = {"id": call_id, "type": "function", "function": {"name": "f", "arguments": arguments}}
    return turn("assistant", content) | {"tool_calls": [call]}


HI, HELLO, FRENCH = turn("user", "Hi"), turn("assistant", "Hello"), turn("system", "In French")
LANGCHAIN = [
    {"type": "human", "data": {"content": "Hi"}},
    {"type": "ai", "content": None, "tool_calls": [{"name": "f", "args": {}, "id": "theirs"}]},
]


@pytest.mark.parametrize(
    ("inputs", "system", "sent"),
    [
        ({"system": "In French", "messages": [HI]}, None, [FRENCH, HI]),
        ({"system": "In French", "messages": [HI]}, "{system}", [FRENCH, HI]),
        ({"System_Prompt": "In French", "question": "Hi"}, None, [FRENCH, HI]),
        ({"system": "", "question": "Hi"}, None, [HI]),
        ({"system": "Hi"}, None, [HI]),
        ({"messages": [HI], "context": "Bo"}, None, [turn("system", "context: Bo"), HI]),
        ({"question": "Hi", "history": [HI, HELLO]}, None, [HI, HELLO, HI]),
        ({"messages": LANGCHAIN}, None, [HI, calling("{}")]),
        ({"rows": [{"type": "cat"}]}, None, [turn("user", '[{"type":"cat"}]')]),
    ],
)
def test_turns_are_sent_as_turns(inputs, system, sent):
    prompter = Prompter(Layout(inputs=list(inputs), shown=list(inputs)), None, system)
    example = Example(id="1", inputs=inputs, inputs_hash="", expected_hash="")
    for _ in range(2):  # a repeat gets the same
        assert prompter.messages(example) == sent


@pytest.mark.parametrize("words", [None, "Let me look."])
def test_tool_calls_are_stored_and_compared_by_name_and_arguments(project, server, words):
    def script(call):
        if call.model == "claude":
            use = {"type": "tool_use", "id": "t", "name": "f", "input": {"b": 2, "a": 1}}
            return {"content": [{"type": "text", "text": words or ""}, use], "stop_reason": "x"}
        arguments = '{"b": 2, "a": 1}' if call.model == "right" else '{"a": 1, "b": "Rome"}'
        return completion(words, "tool_calls", tool_calls=calling(arguments)["tool_calls"])

    server.script = script
    tools = [{"type": "function", "function": {"name": "f"}}]
    project.dataset([{"messages": [HI, calling('{"a":1,"b":2}', words, "ours")], "tools": tools}])
    project.job(models=["lab/right", "lab/wrong", "other/claude"], scorers=["exact", "json"])
    other = {"other": {"base_url": server.url, "api": "anthropic"}}
    project.job(providers=project.settings["providers"] | other)
    assert "`tools` in `params`" in project.run("run").stderr
    rows = project.rows()
    assert [list(row["scores"].values()) for row in rows] == [[1, 1], [0, 0], [1, 1]]
    assert "Rome" in rows[1]["output"]
    assert [call.body["messages"] for call in server.calls] == [[HI]] * 3


@pytest.mark.parametrize("name", ["exact", "contains", "json"])
def test_an_apps_tool_call_is_compared_likewise(name):
    check, expected = BUILTINS[name](), calling('{"a": 1}', "Wait.", "ours")
    assert check(calling('{"a":1}', "Wait."), expected)
    assert not check(calling('{"a": 2}', "Wait."), expected)

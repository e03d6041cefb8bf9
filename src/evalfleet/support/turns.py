"""Chat messages, as datasets and apps hold them."""

from typing import Any


def is_conversation(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_turn, value))


def _is_turn(turn: Any) -> bool:
    return isinstance(turn, dict) and "role" in turn and ("content" in turn or "tool_calls" in turn)


def last_reply(value: Any) -> str | None:
    """What the assistant says, where it has the last of these messages. LangChain calls it "ai"."""
    if isinstance(value, dict):
        value = value.get("messages", [value])
    last = value[-1] if isinstance(value, list) and value else None
    if isinstance(last, dict) and (last.get("role") == "assistant" or last.get("type") == "ai"):
        return _text_of(last.get("content"))
    return None


def _text_of(content: Any) -> str | None:
    if isinstance(content, list):  # of blocks
        texts = (block.get("text") if isinstance(block, dict) else block for block in content)
        return "".join(text for text in texts if isinstance(text, str))
    return content if isinstance(content, str) else None

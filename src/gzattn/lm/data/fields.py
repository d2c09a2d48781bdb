"""The text in a record: a field, several, a nested one, a chat, or a prompt and its answer."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from gzattn.lm.data.options import DEFAULT_FIELD, ReadOptions

MISSING = object()

# What stands in for the default field, in the order in which it is read.
_SYSTEM = ("system", "system_prompt", "systemInstruction")
CHATS = ("messages", "conversations", "conversation", "contents")
_PROMPTS = ("history", "instruction", "prompt", "question", "query", "problem")
_INPUTS = ("input", "inputs", "context")
_PREFERRED = ("chosen", "preferred_output")
_ANSWERS = ("output", "response", "completion", "solution", "answer", "target", "targets")

_MESSAGE_TEXT = ("content", "value", "text")
_SPEAKER = ("role", "from")
_NO_TEXT = re.compile(r"image|audio|video|file|document|tool|function|reasoning|thinking", re.I)


def wanted(record: Mapping[str, Any], options: ReadOptions) -> list[str]:
    """The fields to read, given a record or a table's names. They may be missing."""
    field = options.field
    if field in record:
        return [field]
    if field != DEFAULT_FIELD:
        return [name.strip() for name in field.split(",")]

    def present(*names: str) -> list[str]:
        return [name for name in names if name in record]

    chats = [name for name in present(*CHATS) if not isinstance(record[name], dict)]
    prompts, answers = present(*_PROMPTS, *_INPUTS), present(*_PREFERRED, *_ANSWERS)
    if chats or present(*_PREFERRED):
        return present(*_SYSTEM) + (chats[:1] or prompts) + present(*_PREFERRED)[:1]
    return present(*_SYSTEM) + prompts + answers[:1] if prompts and answers else [field]


def follow(value: Any, path: str) -> Any:
    """What lies at `a.b.0` in a record, or MISSING."""
    if value is None or not path:
        return value
    step, _, rest = path.partition(".")
    if isinstance(value, dict):
        if path in value:  # a name may hold a dot
            return value[path]
        return follow(value[step], rest) if step in value else MISSING
    if not isinstance(value, list):
        return MISSING
    if step.isdecimal():
        return follow(value[int(step)], rest) if int(step) < len(value) else None
    found = [item for item in (follow(item, path) for item in value) if item is not MISSING]
    return found if found or not value else MISSING


def is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))  # as pandas has it


def spelled(value: Any) -> Any:
    """A number as text. JSON's integers arrive as floats, which are exact only so far."""
    is_number = type(value) in (int, float) and abs(value) < 2**53
    return str(value).removesuffix(".0") if is_number else value


def is_message(value: Any) -> bool:
    return isinstance(value, dict) and not value.keys().isdisjoint((*_SPEAKER, "parts"))


def texts(value: Any, in_message: bool = False) -> Iterator[str]:
    """Those of a string, a message, or a list of these. Else TypeError."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from (
                _message(item, in_message) if isinstance(item, dict) else texts(item, in_message)
            )
    elif isinstance(value, dict) and (in_message or is_message(value) or "messages" in value):
        yield from _message(value, in_message)
    elif not is_null(value):
        raise TypeError


def _message(item: dict[str, Any], is_part: bool) -> Iterator[str]:
    keys = (*_MESSAGE_TEXT, "parts", "messages")
    if not is_part and item.keys().isdisjoint((*keys, *_SPEAKER, "type")):
        raise TypeError
    # A part has a type that ends in "text", or none. The type of a message may be its speaker.
    kind = str(item.get("type") or "text").lower()
    if not kind.endswith("text") and (is_part or _NO_TEXT.search(kind)):
        return
    if not any(item.get(key) in ("function_call", "tool_call") for key in _SPEAKER):
        # In a table the keys that a message lacks are there, but null.
        yield from texts(next((item[key] for key in keys if item.get(key) is not None), None), True)


def without_repeats(found: dict[str, list[str]]) -> dict[str, list[str]]:
    """The preferred answer of a pair often is the whole chat, with the prompt in it again."""
    *before, last = found
    if last not in _PREFERRED or not before:
        return found
    whole = "\n".join(["", *found[last], ""])
    repeated = [name for name in before if "\n".join(["", *found[name], ""]) in whole]
    return {name: pieces for name, pieces in found.items() if name not in repeated}


def field_names(value: Any, prefix: str = "") -> Iterator[str]:
    """As --field would name them, down to the third level."""
    if isinstance(value, list) and value:
        value = value[0]
    if isinstance(value, dict) and value and prefix.count(".") < 3:
        for name, inner in value.items():
            yield from field_names(inner, f"{prefix}{name}.")
    elif prefix:
        yield prefix[:-1]

"""The bytes that each token stands for.

Decoding will not do: it turns a character that is split across tokens into U+FFFD, and it adds or
drops spaces depending on where the run of tokens starts.
"""

import json
import re
from collections.abc import Callable
from typing import Any

from transformers import PreTrainedTokenizerBase

from gzattn.errors import GzattnError

_FALLBACK_BYTE = re.compile(r"<0x([0-9A-Fa-f]{2})>")
_SENTENCEPIECE_SPACE = "\u2581"

# Byte-level BPE writes a byte as its Latin-1 character, except that the invisible ones are moved,
# in order, to U+0100 and up. This table moves them back.
_INVISIBLE = [*range(0x21), *range(0x7F, 0xA1), 0xAD]
_TO_LATIN1 = dict(enumerate(_INVISIBLE, 0x100))


def token_bytes(tokenizer: PreTrainedTokenizerBase | None) -> dict[int, bytes]:
    """By token id. Special and added tokens stand for their own text."""
    if not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise GzattnError(
            f"tokenizer must be a transformers tokenizer, not {type(tokenizer).__name__}: "
            'load the model\'s own with AutoTokenizer.from_pretrained, or pass method="auto"'
        )
    vocabulary = tokenizer.get_vocab()
    added = tokenizer.get_added_vocab()
    spell = _speller(tokenizer, [token for token in vocabulary if token not in added])
    return {
        index: _literal(token) if token in added else spell(token)
        for token, index in vocabulary.items()
    }


def _speller(tokenizer: Any, tokens: list[str]) -> Callable[[str], bytes]:
    if _is_byte_level(tokenizer):
        return _byte_level
    if any(token.startswith(_SENTENCEPIECE_SPACE) for token in tokens):
        return lambda token: _literal(token.replace(_SENTENCEPIECE_SPACE, " "))

    # Word pieces and whole words: the text that the token adds after another one.
    def spell(token: str) -> bytes:
        return _literal(tokenizer.convert_tokens_to_string(["a", token]).removeprefix("a"))

    return spell


def _is_byte_level(tokenizer: Any) -> bool:
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None:  # written in Python, so ask how it spells a character of three bytes
        spelled = "".join(tokenizer.tokenize("\u65e5")).translate(_TO_LATIN1)
        return "\u65e5".encode().decode("latin-1") in spelled
    steps = (backend.decoder, backend.pre_tokenizer)
    return any(step and _has_byte_level(json.loads(step.__getstate__())) for step in steps)


def _has_byte_level(step: dict[str, Any]) -> bool:
    inner = step.get("decoders", []) + step.get("pretokenizers", [])
    return step["type"] == "ByteLevel" or any(map(_has_byte_level, inner))


def _byte_level(token: str) -> bytes:
    try:
        return token.translate(_TO_LATIN1).encode("latin-1")
    except UnicodeEncodeError:  # a marker that was put into the vocabulary as plain text
        return token.encode()


def _literal(text: str) -> bytes:
    fallback = _FALLBACK_BYTE.fullmatch(text)
    return bytes.fromhex(fallback[1]) if fallback else text.encode()

import copy

import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import ByT5Tokenizer, PreTrainedTokenizerFast

from gzattn.hf.vocabulary import token_bytes

TEXT = "naïve 日本語 🦜\tand\r\n  ſpaces\x00\x7f\xad"  # noqa: RUF001


def spelled(tokenizer, text):
    table = token_bytes(tokenizer)
    return [table[token] for token in tokenizer(text, add_special_tokens=False).input_ids]


def wrap(model, pre_tokenizer, decoder):
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizer, decoder
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer)


def test_byte_level_tokens_spell_the_text(gpt2_tokenizer):
    pieces = spelled(gpt2_tokenizer, TEXT)
    assert b"".join(pieces) == TEXT.encode()
    assert any("\ufffd" in piece.decode(errors="replace") for piece in pieces)


def test_every_byte_has_its_token(gpt2_tokenizer):
    table = token_bytes(gpt2_tokenizer)
    assert sorted(table[token] for token in range(256)) == [bytes([n]) for n in range(256)]


def test_added_tokens_stand_for_their_own_text(small_tokenizer):
    tokenizer = copy.deepcopy(small_tokenizer)
    tokenizer.add_tokens(["café"])
    assert spelled(tokenizer, "café<|endoftext|>") == ["café".encode(), b"<|endoftext|>"]


def test_sentencepiece_with_byte_fallback():
    tokens = [f"<0x{n:02X}>" for n in range(256)] + ["\u2581", "a", "\u2581a", "ï"]
    vocabulary = {token: index for index, token in enumerate(tokens)}
    model = models.BPE(vocabulary, [("\u2581", "a")], byte_fallback=True)
    tokenizer = wrap(model, pre_tokenizers.Metaspace(), decoders.Metaspace())
    assert spelled(tokenizer, "aï 日") == [b" a", "ï".encode(), b" ", b"\xe6", b"\x97", b"\xa5"]


def test_word_pieces():
    model = models.WordPiece({"[UNK]": 0, "play": 1, "##ing": 2}, unk_token="[UNK]")
    tokenizer = wrap(model, pre_tokenizers.Whitespace(), decoders.WordPiece())
    assert spelled(tokenizer, "playing play") == [b" play", b"ing", b" play"]


def test_a_tokenizer_written_in_python():
    assert b"".join(spelled(ByT5Tokenizer(), TEXT)) == TEXT.encode()


@pytest.mark.parametrize("block_size", [1, 2])
def test_a_character_split_across_blocks_is_scored_by_its_bytes(llama, block_size):
    scored = []
    llama.enable(block_size=block_size, scorer=lambda block: scored.append(block) or 1)
    llama.logits(torch.tensor([llama.tokenizer("🦜").input_ids]))
    assert len(scored) == 4 // block_size
    assert b"".join(scored) == "🦜".encode()

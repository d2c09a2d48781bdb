"""A GGUF model as `gzattn check` sees it."""

import contextlib
import ctypes
import time
from collections.abc import Iterator, Sequence
from typing import Any

import llama_cpp
import numpy as np
import torch
from llama_cpp.llama_chat_format import Jinja2ChatFormatter
from torch import Tensor

from gzattn.attention.clusters.problem import work_before
from gzattn.attention.clusters.settings import Clustering
from gzattn.auto import AUTO
from gzattn.check.interface import Fed, spelled
from gzattn.errors import GzattnError
from gzattn.llama import backend
from gzattn.llama.backend import BLOCK_SIZE, SPAN, WINDOW, Settings
from gzattn.llama.models import Model, Threads


class Subject:
    # llama.cpp gives logits and no states, and those of every position would take gigabytes.
    most_predictions = 512

    def __init__(self, model: Model, threads: int | None) -> None:
        self._model, self._threads = model, Threads(threads).for_llama()
        self.tokenizer, self.limit, about = self, model.limit, model.vocabulary.metadata
        self.rotary = any(".rope." in name for name in about)
        self.vocabulary = model.vocabulary.n_vocab()
        self.chat_template = about.get("tokenizer.chat_template")
        self.setup = {
            "model": model.name,
            "stock_attention": "flash attention of llama.cpp",
            "dtype": "GGUF",
            "device": "cpu",
            "threads": self._threads["n_threads"],
        }

    def encode(self, text: str, add_special_tokens: bool = True, verbose: bool = True) -> list[int]:
        return self._model.vocabulary.tokenize(text.encode(), add_special_tokens, special=True)

    def decode(self, ids: list[int]) -> str:
        return self._model.vocabulary.detokenize(ids).decode(errors="replace")

    def apply_chat_template(self, messages: list[Any], **options: Any) -> str:
        words = self._model.vocabulary
        ends = [[token] * (token >= 0) for token in (words.token_eos(), words.token_bos())]
        eos, bos = (words.detokenize(ids, special=True).decode() for ids in ends)
        formatter = Jinja2ChatFormatter(self.chat_template, eos, bos)
        return formatter(messages=messages, enable_thinking=options["enable_thinking"]).prompt

    def side(self, settings: dict[str, Any] | None, length: int) -> "Side":
        resolved: dict[str, Any] = {}
        if settings is None:
            backend.disable()
        else:
            backend.enable(**settings)
            resolved = {"method": AUTO, **Settings(**settings).flat()}
        return Side(self._model.load(n_ctx=length, flash_attn=True, **self._threads), resolved)

    def enable_line(self, settings: dict[str, Any]) -> str:
        return f"gzattn.llama.enable({', '.join(spelled(settings))})"


class Side:
    """A context of its own with one sequence. It is its own cache."""

    device = torch.device("cpu")

    def __init__(self, model: llama_cpp.Llama, settings: dict[str, Any]) -> None:
        self._model, self.settings = model, settings
        self._memory: Any = llama_cpp.llama_get_memory(model.ctx)

    def _length(self) -> int:
        return llama_cpp.llama_memory_seq_pos_max(self._memory, 0) + 1

    def feed(self, ids: Sequence[int], cache: Any = None, places: Sequence[int] = ()) -> Fed:
        if cache is None:
            llama_cpp.llama_memory_clear(self._memory, True)
        context, size = self._model.ctx, self._model.n_batch
        logits = torch.empty(len(places), self._model.n_vocab())
        tokens, wanted = np.array(ids, np.int32), np.zeros(len(ids), np.int8)
        wanted[[*places, -1]] = 1
        seconds = 0.0
        for first in range(0, len(ids), size):
            part = tokens[first : first + size]
            batch = llama_cpp.llama_batch_get_one(np.ctypeslib.as_ctypes(part), len(part))
            batch.logits = np.ctypeslib.as_ctypes(wanted[first:])
            start = time.perf_counter()
            if status := llama_cpp.llama_decode(context, batch):
                raise GzattnError(f"llama.cpp failed with status {status}: try fewer --tokens")
            seconds += time.perf_counter() - start
            for row, place in zip(logits.numpy(), places, strict=True):
                if first <= place < first + size:
                    given = llama_cpp.llama_get_logits_ith(context, place - first)
                    row[:] = np.ctypeslib.as_array(given, row.shape)
        return Fed(logits, self, seconds)

    def count(self, ids: Sequence[int], cache: Any = None, places: Sequence[int] = ()) -> Fed:
        earlier = 0 if cache is None else self._length()
        rows = torch.empty(len(ids) * llama_cpp.llama_model_n_layer(self._model.model), 7).double()
        log = (ctypes.c_int64 * 4)(rows.data_ptr(), len(rows), 0)  # csrc/ggml/attention.h has Log
        backend.library().gzattn_count(log)
        try:
            fed = self.feed(ids, cache, places)
        finally:
            backend.library().gzattn_count(None)
        rows = rows[: log[2]][rows[: log[2], 0] >= earlier]  # a sliding window has lower positions
        positions, sizes = rows[:, 0].long(), rows[:, 1:5].unbind(1)
        starts = (positions // BLOCK_SIZE - WINDOW).clamp(min=0) * BLOCK_SIZE
        rule = Clustering(True, cluster_span=SPAN)
        before = work_before(starts, rows[None, None, :, 5:], rule, BLOCK_SIZE, *sizes)[0, 0]  # type: ignore[arg-type]
        work = positions + 1 + (before - starts).where(rows[:, 5] >= 0, 0)
        sums, layers = ((positions - earlier).bincount(x, len(ids)) for x in (work, None))
        return fed._replace(work=sums / layers if layers.all() else None)

    @contextlib.contextmanager
    def branch(self, cache: Any) -> Iterator[Any]:
        """A recurrent layer cannot be cropped, so the whole state is saved and restored."""
        context = self._model.ctx
        state = (ctypes.c_uint8 * llama_cpp.llama_state_seq_get_size(context, 0))()
        size = llama_cpp.llama_state_seq_get_data(context, state, len(state), 0)
        yield self
        if not llama_cpp.llama_state_seq_set_data(context, state, size, 0):
            raise GzattnError("llama.cpp cannot restore this model's state: pass --only speed")

    def log_probabilities(self, states: Tensor) -> Tensor:
        return states.log_softmax(1)

"""Time and quality inside llama.cpp, beside stock. It prints one JSON object for each length.

    python benchmarks/in_llama.py MODEL.gguf BOOK 64 512 8192 32768 [--sides stock auto ...]

Each side has a context of its own, and reads the same passage of `gzattn check`. The sides take
turns after every batch and step, so that a machine's moods hit all alike. So does `short`, which is
stock on a prefill of 512 tokens and on a step after 64. Quality is measured at the last length.
"""

import argparse
import ctypes
import json
import os
import statistics
import time
from collections import defaultdict
from pathlib import Path

import llama_cpp
import torch

import gzattn.llama
from gzattn.check import quality
from gzattn.check.passages import cut, plant
from gzattn.check.report import figures
from gzattn.llama.checking import Side, Subject
from gzattn.llama.models import Model

BATCH, STEPS, SLOTS = 512, 48, 4
# The settings of `enable` or None for stock, whether flash attention is on, and GZATTN_ISA.
SIDES = {
    "stock": (None, True, ""),
    "stock-no-flash": (None, False, ""),
    "auto": ({}, True, ""),
    "auto-avx2": ({}, True, "avx2"),
    "dense": ({"dense_start": 2**31}, True, ""),
}


def switch(name: str) -> None:
    settings, _, os.environ["GZATTN_ISA"] = SIDES[name]
    gzattn.llama.disable() if settings is None else gzattn.llama.enable(**settings)


def load(model: Model, name: str, length: int, threads: int) -> llama_cpp.Llama:
    switch(name)
    options = {"flash_attn": SIDES[name][1], "n_threads": threads, "n_threads_batch": threads}
    return model.load(n_ctx=length, **options)


def in_turns(names: list[str], round: int) -> list[str]:
    return names[round % len(names) :] + names[: round % len(names)]


def busy_slots(models: dict, ids: list[int], length: int) -> dict:
    """Seconds for a batch over four sequences in one cache, each a restored copy of the side's."""
    contexts, times = {}, defaultdict(lambda: defaultdict(list))
    for name, model in models.items():
        switch(name)
        params = type(model.context_params).from_buffer_copy(model.context_params)
        params.n_ctx, params.n_seq_max, params.kv_unified = SLOTS * (length + 512), SLOTS, True
        contexts[name] = llama_cpp.llama_init_from_model(model.model, params)
        state = (ctypes.c_uint8 * llama_cpp.llama_state_seq_get_size(model.ctx, 0))()
        llama_cpp.llama_state_seq_get_data(model.ctx, state, len(state), 0)
        for slot in range(SLOTS):
            assert llama_cpp.llama_state_seq_set_data(contexts[name], state, len(state), slot)
    batch = llama_cpp.llama_batch_init(BATCH, 0, 1)
    for round, size in enumerate([1] * 24 + [BATCH // SLOTS] * 3):
        batch.n_tokens = SLOTS * size
        for n in range(batch.n_tokens):
            slot, place = divmod(n, size)
            batch.token[n], batch.pos[n] = (
                ids[(length + place + 97 * slot) % len(ids)],
                length + place,
            )
            batch.n_seq_id[n], batch.seq_id[n][0], batch.logits[n] = 1, slot, place == size - 1
        for name in in_turns(list(contexts), round):
            start = time.perf_counter()
            assert llama_cpp.llama_decode(contexts[name], batch) == 0
            times["slots_step" if size == 1 else "slots_batch"][name] += [
                time.perf_counter() - start
            ]
        length += size
    for context in contexts.values():
        llama_cpp.llama_free(context)
    return {task: {x: statistics.median(t) for x, t in own.items()} for task, own in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("book", type=Path)
    parser.add_argument("lengths", type=int, nargs="+")
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--slots", type=int, nargs="*", default=[], help="lengths to time four at")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    model, last = Model(args.model), max(args.lengths)
    subject = Subject(model, args.threads)
    (text,) = cut(subject.tokenizer, [args.book.read_text("utf-8")], last, 1)
    passage = plant(subject.tokenizer, text, 0, 1, ["reporting"]).sampled(subject.most_predictions)
    ids, early = passage.ids, passage.own
    models = {name: load(model, name, last, args.threads) for name in args.sides}
    sides = {name: Side(own, {}) for name, own in models.items()}
    short, short_steps = (Side(load(model, "stock", 1024, args.threads), {}) for _ in range(2))
    for side in (short, short_steps, *sides.values()):
        side.feed(ids[:64])  # which touches the weights
    prefill, short_prefills, states, done = defaultdict(float), [], defaultdict(list), 0

    for length in sorted(args.lengths):
        stop = min(length, len(passage.body))
        for round, first in enumerate(range(done, stop, BATCH)):
            part = ids[first : min(first + BATCH, stop)]
            places = [n - first for n in early if 0 <= n - first < len(part)]
            for name in in_turns(args.sides, round):
                fed = sides[name].feed(part, sides[name] if first else None, places)
                prefill[name] += fed.seconds
                states[name].append(fed.states)
            if round % 4 == 0:
                places = [n for n in early if n < BATCH]
                short_prefills.append(short.feed(ids[:BATCH], None, places).seconds / BATCH)
        done, steps = stop, defaultdict(list)
        short_steps.feed(ids[:64])
        for round, token in enumerate(ids[stop:][:STEPS]):
            for name in in_turns([*args.sides, "short"], round):
                side = sides.get(name, short_steps)
                steps[name].append(side.feed([token], side).seconds)
        for own in models.values():
            assert llama_cpp.llama_memory_seq_rm(llama_cpp.llama_get_memory(own.ctx), 0, stop, -1)
        result = {
            "tokens": stop,
            "prefill_per_token": {name: seconds / stop for name, seconds in prefill.items()}
            | {"short": statistics.fmean(short_prefills)},
            "step": {name: statistics.median(times) for name, times in steps.items()},
        }
        if length in args.slots:
            result |= busy_slots(models, ids, stop)
        print(json.dumps(result), flush=True)

    readings = {
        name: quality.read(side, passage, fed._replace(states=torch.cat(states.pop(name))))
        for name, side in sides.items()
    }
    for name in args.sides[1:]:
        samples = defaultdict(list)
        theirs = readings[args.sides[0]]
        quality.compare(sides[name], passage, theirs, readings[name], "reporting", samples)
        print(json.dumps({"side": name, **figures(samples)}), flush=True)


if __name__ == "__main__":
    main()

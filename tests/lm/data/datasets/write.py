"""Wrote the folders beside it, with datasets 5.2.0. The tests need only the folders."""

from pathlib import Path

from datasets import Dataset, DatasetDict

here = Path(__file__).parent
texts = {"train": ["one\n", "twö", "three"], "validation": ["four"], "test": ["five"]}
splits = DatasetDict({name: Dataset.from_dict({"text": rows}) for name, rows in texts.items()})
splits.save_to_disk(here / "splits", num_shards={"train": 2})

question = {"role": "user", "content": "hi"}
answer = {"role": "assistant", "content": [{"type": "text", "text": "hello"}], "name": "bot"}
chats = [{"messages": [question, answer]}, {"messages": [question]}]
Dataset.from_list(chats, on_mixed_types="use_json").save_to_disk(here / "chats")
del answer["name"]  # now the keys agree, and only the content's type is mixed
Dataset.from_list(chats, on_mixed_types="use_json").save_to_disk(here / "parts")

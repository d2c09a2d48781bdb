"""What the settings in an older run, export or study result mean. See docs/formats.md."""

from collections.abc import Mapping
from typing import Any

# For each setting that is newer than the first release, the value under which a file without it was
# made. A new setting gets a line here, and is then free to have any default. No line ever changes.
IMPLIED: dict[str, Any] = {
    "links": 8,
    "min_match": 3,
    "reach": 0,
    "fade": 0,
    "ngram_rows": 0,
    "votes": False,
    "link_attention": True,
    "link_bias": False,
    "schedule": "cosine",
    "optimizer": "adamw",
    "separate_documents": False,
    "vote_context": 0,
    "format": "auto",
    "include": (),
    "exclude": (),
    "quoting": "auto",
    "context_parallel": 1,
    "init": "",
}
# Settings that files hold and nothing reads. A run's text is known by its digests.
RETIRED = ("reading_rules",)


def without_retired(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in stored.items() if name not in RETIRED}


def migrated(stored: Mapping[str, Any]) -> dict[str, Any]:
    return IMPLIED | without_retired(stored)

"""The versions of the reading rules. Stored runs depend on every byte that their version gives.

So a change to those bytes is a new version, with a switch here. No other file tests the number.
"""

READING_RULES = 3
RULES_HELP = "The version of the rules for reading files; a run keeps the one that it began with."
_LIMITS = {1: "tell formats by name alone", 2: "can lose text and miss a test split"}


class ReadingRules:
    def __init__(self, version: int) -> None:
        self.version = version
        self.by_content = version >= 2  # formats are told by content, and there is --format
        self.selects_files = version >= 2  # archives, source trees, patterns, and what is left out
        self.whole_files = version >= 3  # all streams, checksums, zip names, V7 tar, TSV quoting
        self.exact_gitignore = version >= 3
        self.all_records = version >= 3  # fine-tuning data, joined fields, data frames, strings
        self.split_words = version >= 3  # a split's word may stand anywhere in a name

    @property
    def notes(self) -> list[str]:
        """What to tell the user of an older version."""
        if not (limit := _LIMITS.get(self.version)):
            return []
        return [f"reading rules {self.version} {limit}: --reading-rules {READING_RULES} knows more"]


RULES = {version: ReadingRules(version) for version in range(1, READING_RULES + 1)}

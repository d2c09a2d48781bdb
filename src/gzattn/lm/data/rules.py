"""The versions of the reading rules. Stored runs depend on every byte that their version gives.

So a change to those bytes is a new version, with a switch here. No other file tests the number.
"""

READING_RULES = 2
RULES_HELP = "2 tells formats by content; 1 by name alone, as older runs did."


class ReadingRules:
    def __init__(self, version: int) -> None:
        self.version = version
        self.by_content = version >= 2  # formats are told by content, and there is --format
        self.selects_files = version >= 2  # archives, source trees, patterns, and what is left out

    @property
    def notes(self) -> list[str]:
        """What to tell the user of an older version."""
        note = f"reading rules 1 tell formats by name alone: --reading-rules {READING_RULES}"
        return [] if self.by_content else [f"{note} knows more"]

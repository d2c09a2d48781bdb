"""How files are read."""

from dataclasses import dataclass

from gzattn.errors import GzattnError
from gzattn.schema import Schema, Texts, setting

FORMATS = {
    "text": "text",
    "jsonl": "JSON Lines",
    "json": "JSON",
    "csv": "CSV",
    "parquet": "Parquet",
    "arrow": "Arrow",
    "notebook": "notebook",
}
FORMAT_BY_SUFFIX = {
    **dict.fromkeys([".jsonl", ".ndjson", ".jsonlines"], "jsonl"),
    **dict.fromkeys([".csv", ".tsv"], "csv"),
    **dict.fromkeys([".arrow", ".feather"], "arrow"),
    ".json": "json",
    ".parquet": "parquet",
    ".ipynb": "notebook",
}
READING_RULES = 2
RULES_HELP = "2 tells formats by content; 1 by name alone, as older runs did."


@dataclass(frozen=True)
class ReadOptions(Schema):
    SECTION = "Data"

    encoding: str = setting("", "The text's encoding, where it cannot be told from the files.")
    raw: bool = setting(False, "Take the bytes as they are: no decoding, and no new line ends.")
    field: str = setting("text", "The text's field or column in records; a.b for a nested one.")
    format: str = setting("auto", "The files' format, where it is unclear.", ("auto", *FORMATS))
    include: Texts = setting((), "Read only files that match this pattern; can be repeated.")
    exclude: Texts = setting((), "Leave out files that match this pattern; can be repeated.")
    reading_rules: int = setting(READING_RULES, RULES_HELP, ge=1, le=READING_RULES)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reading_rules == 1 and (self.format != "auto" or self.include or self.exclude):
            raise GzattnError(
                "reading rules 1 have no --format, --include or --exclude: "
                f"add --reading-rules {READING_RULES}"
            )
        if not self.encoding:
            return
        if self.raw:
            raise GzattnError("--raw does not decode, so it cannot use --encoding: drop one")
        try:
            "a".encode(self.encoding)  # unlike codecs.lookup, this rejects base64 and the like
        except (LookupError, ValueError) as error:
            raise GzattnError(
                f"--encoding {self.encoding!r} is not a text encoding that Python knows: "
                "try a name such as cp1252, latin-1, shift_jis or utf-16-le"
            ) from error

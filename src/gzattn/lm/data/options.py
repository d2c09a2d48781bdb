"""How files are read."""

from dataclasses import dataclass

from gzattn.errors import GzattnError
from gzattn.lm.data.formats.base import FORMATS
from gzattn.lm.data.formats.fields import DEFAULT_FIELD
from gzattn.lm.data.rules import READING_RULES, RULES, RULES_HELP, ReadingRules
from gzattn.schema import Schema, Texts, setting


@dataclass(frozen=True)
class ReadOptions(Schema):
    SECTION = "Data"

    encoding: str = setting("", "The text's encoding, where it cannot be told from the files.")
    raw: bool = setting(False, "Take the bytes as they are: no decoding, and no new line ends.")
    field: str = setting(DEFAULT_FIELD, "The text's field or column; a.b is nested, a,b joins.")
    format: str = setting("auto", "The files' format, where it is unclear.", ("auto", *FORMATS))
    include: Texts = setting((), "Read only files that match this pattern; can be repeated.")
    exclude: Texts = setting((), "Leave out files that match this pattern; can be repeated.")
    quoting: str = setting("auto", "Whether quotes wrap a table's cells.", ("auto", "csv", "none"))
    reading_rules: int = setting(READING_RULES, RULES_HELP, ge=1, le=READING_RULES)

    @property
    def rules(self) -> ReadingRules:
        return RULES[self.reading_rules]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.rules.by_content and (self.format != "auto" or self.include or self.exclude):
            raise GzattnError(
                "reading rules 1 have no --format, --include or --exclude: "
                f"add --reading-rules {READING_RULES}"
            )
        if not self.rules.whole_files and self.quoting != "auto":
            raise GzattnError(
                f"reading rules {self.reading_rules} have no --quoting: "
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

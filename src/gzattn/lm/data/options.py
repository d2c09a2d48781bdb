"""How files are read."""

from dataclasses import dataclass

from gzattn.errors import GzattnError
from gzattn.schema import Schema, Texts, setting

DEFAULT_FIELD = "text"
FORMAT_NAMES = ["auto"]  # each format adds its own


@dataclass(frozen=True)
class ReadOptions(Schema):
    SECTION = "Data"

    encoding: str = setting("", "The encoding of the files that are not UTF-8 and have no mark.")
    raw: bool = setting(False, "Take the bytes as they are: no decoding, and no new line ends.")
    field: str = setting(DEFAULT_FIELD, "The text's field or column; a.b is nested, a,b joins.")
    format: str = setting("auto", "The files' format, where it is unclear.", FORMAT_NAMES)
    include: Texts = setting((), "Read only files that match this pattern; can be repeated.")
    exclude: Texts = setting((), "Leave out files that match this pattern; can be repeated.")
    quoting: str = setting("auto", "Whether quotes wrap a table's cells.", ("auto", "csv", "none"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.encoding:
            return
        if self.raw:
            raise GzattnError("--raw does not decode, so it cannot use --encoding: drop one")
        try:
            b"a".decode(self.encoding, "replace")  # unlike codecs.lookup, this rejects base64
        except (LookupError, ValueError) as error:
            raise GzattnError(
                f"--encoding {self.encoding!r} is not a text encoding that Python knows: "
                "try a name such as cp1252, latin-1, shift_jis or utf-16-le"
            ) from error

"""How files are read."""

from dataclasses import dataclass

from gzattn.errors import GzattnError
from gzattn.schema import Schema, setting


@dataclass(frozen=True)
class ReadOptions(Schema):
    SECTION = "Data"

    encoding: str = setting("", "The text's encoding, where it cannot be told from the files.")
    raw: bool = setting(False, "Take the bytes as they are: no decoding, and no new line ends.")
    field: str = setting("text", "The text's field in JSON Lines and Parquet.")

    def __post_init__(self) -> None:
        super().__post_init__()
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

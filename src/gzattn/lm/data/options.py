"""How files are read."""

from dataclasses import dataclass

from gzattn.errors import GzattnError


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None  # of the files that have no byte-order mark and are not UTF-8
    raw: bool = False  # no decoding and no change of line ends
    field: str = "text"  # of JSON Lines and Parquet

    def __post_init__(self) -> None:
        if self.encoding is None:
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

"""What a format says about itself, and the simplest one: plain text."""

from collections.abc import Iterable, Iterator

from gzattn.errors import GzattnError
from gzattn.lm.data.decoding import NotText, choose_encoding, decode, encode, normalise, preview
from gzattn.lm.data.options import FORMAT_NAMES, ReadOptions
from gzattn.lm.data.streams import Stream, check_record, plain_suffix

# The line, row or record number (0 for a whole file) and the content, in pieces.
Document = tuple[int, Iterable[bytes]]

FORMATS: dict[str, type["Format"]] = {}
BY_SUFFIX: dict[str, type["Format"]] = {}
_HEAD_BYTES = 2**17  # tell the format


class Unclear(NotText):
    """Stops the command if the user named the file. In a folder, the file is skipped."""


class Format:
    """One file, read in this format. A subclass with a `name` registers itself."""

    name: str  # for --format
    label: str  # in the summary
    suffixes: tuple[str, ...] = ()
    signature = rb"(?!)"  # matches the first bytes of a binary format
    trusts_suffix = True  # else the content may show that such a file is in another format
    has_records = False  # and so a use for --field

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FORMATS[cls.name] = cls
            FORMAT_NAMES.append(cls.name)
            BY_SUFFIX.update(dict.fromkeys(cls.suffixes, cls))

    def __init__(self, stream: Stream, options: ReadOptions) -> None:
        self.stream, self.options = stream, options
        self.by_suffix = BY_SUFFIX.get(plain_suffix(stream.name))
        self.recoded = False  # the file needed `options.encoding`
        self.unread: set[str] = set()  # the fields that may hold text, and were not read
        self.doubt = ""  # what to tell the user, if the file can also be read in another way

    def sniff(self, head: str, complete: bool) -> "type[Format] | None":
        """The format that the start of the text shows, if this one can tell. May raise Unclear."""
        return None

    def documents(self) -> Iterator[Document]:
        raise NotImplementedError

    def head(self) -> tuple[str, bool]:
        """The start as text, and whether that is all."""
        head = self.stream.head[:_HEAD_BYTES]
        return preview(head, self.options.encoding), len(head) < _HEAD_BYTES

    def text(self, keep_line_ends: bool = False) -> Iterator[str]:
        encoding = choose_encoding(self.stream.chunks, self.options.encoding)
        self.recoded = not encoding.startswith("utf-")
        return decode(self.stream.chunks(), encoding, self.stream.name, keep_line_ends)

    def content(self, value: str | bytes, where: str) -> bytes:
        """A document that is in memory whole, treated as a text file would be."""
        if isinstance(value, str):
            content = encode(value if self.options.raw else normalise(value), where)
        elif self.options.raw:
            content = value
        else:
            try:
                encoding = choose_encoding(lambda: iter([value]), self.options.encoding)
            except NotText as reason:  # it is one row, not the file, that holds no text
                raise GzattnError(f"{where}: {reason}") from reason
            content = encode("".join(decode([value], encoding, where)), where)
        check_record(len(content), where)
        return content


class Text(Format):
    name = label = "text"

    def documents(self) -> Iterator[Document]:
        if self.options.raw:
            yield 0, self.stream.chunks()
        else:
            yield 0, (encode(text, self.stream.name) for text in self.text())

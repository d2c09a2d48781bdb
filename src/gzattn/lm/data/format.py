"""What a format says about itself, and the simplest one: plain text."""

from collections.abc import Iterable, Iterator

from gzattn.lm.data.decoding import NotText, decode, encode, encoding_of, preview
from gzattn.lm.data.options import FORMAT_NAMES, ReadOptions
from gzattn.lm.data.streams import Stream

# The line, row or record number (0 for a whole file) and the content, in pieces.
Document = tuple[int, Iterable[bytes]]

FORMATS: dict[str, type["Format"]] = {}
BY_SUFFIX: dict[str, type["Format"]] = {}


class Unclear(NotText):
    """Stops the command if the user named the file. In a folder, the file is skipped."""


class Format:
    """One file, read in this format. A subclass with a `name` registers itself."""

    name: str  # for --format
    label: str  # in the summary
    suffixes: tuple[str, ...] = ()
    signature = rb"(?!)"  # matches the first bytes of a binary format
    has_records = False  # and so a use for --field

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FORMATS[cls.name] = cls
            FORMAT_NAMES.append(cls.name)
            BY_SUFFIX.update(dict.fromkeys(cls.suffixes, cls))

    def __init__(self, stream: Stream, options: ReadOptions) -> None:
        self.stream, self.options = stream, options

    def sniff(self, head: str) -> bool:
        """Whether the start of the text shows this format."""
        return False

    def documents(self) -> Iterator[Document]:
        raise NotImplementedError

    def head(self) -> str:
        return preview(self.stream.head, self.options.encoding)

    def text(self, keep_line_ends: bool = False) -> Iterator[str]:
        self.head()  # which refuses binary data
        encoding = encoding_of(self.stream.chunks(), self.options.encoding)
        return decode(self.stream.chunks(), encoding, self.stream.name, keep_line_ends)


class Text(Format):
    name = label = "text"

    def documents(self) -> Iterator[Document]:
        if self.options.raw:
            yield 0, self.stream.chunks()
        else:
            yield 0, (encode(text, self.stream.name) for text in self.text())

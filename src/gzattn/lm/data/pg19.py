"""Downloading PG-19 from its public bucket."""

import base64
import hashlib
import http.client
import json
import re
import shutil
import ssl
import threading
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from filelock import FileLock, Timeout

from gzattn.errors import GzattnError
from gzattn.lm.data.sources import counted
from gzattn.lm.files import put_in_place

Split = Literal["train", "validation", "test"]

BASE_URL = "https://storage.googleapis.com"
BUCKET = "deepmind-gutenberg"
MAX_WORKERS = 64
RETRY_DELAYS = (0.5, 1.0, 2.0, 4.0, 8.0)  # seconds

_TIMEOUT = 30
_CHUNK_BYTES = 2**16
_MAX_PAGE_BYTES = 2**24  # a page of 1,000 names is under 1 MB
_MAX_FAILURES = 10  # past this the connection is at fault, not the files
_NETWORK_ERRORS = (
    urllib.error.URLError,
    http.client.HTTPException,
    ConnectionError,
    TimeoutError,
    ssl.SSLError,
)

T = TypeVar("T")


@dataclass(frozen=True)
class Book:
    name: str  # "test/10146.txt"
    size: int
    md5: bytes


@dataclass(frozen=True)
class Downloaded:
    files: int
    size: int
    fetched: int  # the other files were there already


class _BadReply(Exception):
    """The server answered, but not with what was asked for. Worth another try."""


class _Failed(GzattnError):
    """A request was refused, or failed on every try."""


def download_pg19(
    folder: Path,
    splits: Sequence[Split],
    workers: int,
    url: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Downloaded:
    """Make `folder/<split>/` hold every book of each split, checked against its MD5."""
    if not 1 <= workers <= MAX_WORKERS:
        raise GzattnError(f"--workers must be between 1 and {MAX_WORKERS}, not {workers}")
    url = BASE_URL if url is None else url
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[!-~]*)?", url, re.ASCII):
        raise GzattnError(f"--url must look like https://host, not {url!r}")
    client = _Client(url.rstrip("/"), folder, progress)
    books = [book for split in dict.fromkeys(splits) for book in client.list_books(split)]
    folder.mkdir(parents=True, exist_ok=True)
    _check_space(folder, books)
    try:
        with FileLock(folder / ".download.lock", timeout=0):
            fetched = client.fetch_all(books, workers)
    except Timeout as error:
        raise GzattnError(f"another download is writing to {folder}: wait for it") from error
    return Downloaded(len(books), sum(book.size for book in books), fetched)


class _Client:
    def __init__(self, url: str, folder: Path, progress: Callable[[int, int], None] | None) -> None:
        self._url, self._folder, self._progress = url, folder, progress
        self._stop = threading.Event()

    def list_books(self, split: Split) -> list[Book]:
        books: dict[str, Book] = {}
        query = {"prefix": f"{split}/", "fields": "items(name,size,md5Hash),nextPageToken"}
        tokens = set()
        while True:
            page, token = self._retry(f"list {split}/", lambda: self._page(query))
            books.update({book.name: book for book in page})
            if not token:
                break
            if token in tokens:
                raise GzattnError(f"the listing of {split}/ at {self._url} goes round in a circle")
            tokens.add(token)
            query["pageToken"] = token
        for name in books:
            if not re.fullmatch(rf"{split}/\w[\w.-]*", name, re.ASCII):
                raise GzattnError(f"{self._url} lists {name!r}, which is no file name of PG-19")
        if not books:
            raise GzattnError(f"{self._url} lists no files under {split}/: check --url")
        return list(books.values())

    def fetch_all(self, books: list[Book], workers: int) -> int:
        total = sum(book.size for book in books)
        done = fetched = 0
        failures: list[_Failed] = []
        pool = ThreadPoolExecutor(workers)
        try:
            jobs = {pool.submit(self._fetch, book): book for book in books}
            for job in as_completed(jobs):
                try:
                    fetched += job.result()
                except _Failed as failure:
                    failures.append(failure)
                    if len(failures) == _MAX_FAILURES:
                        break
                else:
                    done += jobs[job].size
                    if self._progress:
                        self._progress(done, total)
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
        if failures:
            others = f" (and {counted(len(failures) - 1, 'other file')})" if failures[1:] else ""
            raise GzattnError(f"{failures[0]}{others}; what has arrived is kept")
        return fetched

    def _page(self, query: dict[str, str]) -> tuple[list[Book], str]:
        url = f"{self._url}/storage/v1/b/{BUCKET}/o?{urllib.parse.urlencode(query)}"
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as reply:
            body = reply.read(_MAX_PAGE_BYTES)
        try:
            page = json.loads(body)
            books = [
                Book(item["name"], int(item["size"]), base64.b64decode(item["md5Hash"]))
                for item in page.get("items", [])
                if not item["name"].endswith("/")  # the placeholder of a folder
            ]
            return books, str(page.get("nextPageToken") or "")
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise _BadReply("the reply is not a bucket listing") from error

    def _fetch(self, book: Book) -> bool:
        target = self._folder / book.name
        if _is_complete(target, book):
            return False
        target.parent.mkdir(exist_ok=True)
        partial = _partial(target)
        self._retry(f"fetch {book.name}", lambda: self._receive(book, partial))
        put_in_place(partial, target)
        return True

    def _receive(self, book: Book, partial: Path) -> None:
        partial.touch()
        have = _size(partial)
        if have < book.size:
            request = urllib.request.Request(
                f"{self._url}/{BUCKET}/{book.name}",
                headers={"Range": f"bytes={have}-"} if have else {},
            )
            with (
                urllib.request.urlopen(request, timeout=_TIMEOUT) as reply,
                # A server may ignore the range and send everything.
                partial.open("ab" if reply.status == 206 else "wb") as file,
            ):
                while file.tell() <= book.size and not self._stop.is_set():
                    if not (chunk := reply.read1(_CHUNK_BYTES)):
                        break
                    file.write(chunk)
        if _size(partial) < book.size:
            raise _BadReply(f"cut off after {_size(partial):,} of {book.size:,} bytes")
        if not _is_complete(partial, book):
            partial.unlink()
            raise _BadReply("the checksum does not match")

    def _retry(self, action: str, attempt: Callable[[], T]) -> T:
        delays = iter(RETRY_DELAYS)
        while True:
            try:
                return attempt()
            except (*_NETWORK_ERRORS, _BadReply) as error:
                cause, lasting = str(getattr(error, "reason", None) or error), False
                if isinstance(error, urllib.error.HTTPError):
                    error.close()
                    cause = f"HTTP {error.code} {error.reason}"
                    lasting = error.code < 500 and error.code not in (408, 429)
                delay = None if lasting else next(delays, None)
                if delay is None or self._stop.wait(delay):
                    raise _Failed(
                        f"cannot {action} at {self._url} ({cause}): "
                        "check the connection and run the command again"
                    ) from error


def _partial(target: Path) -> Path:
    return target.with_name(f".{target.name}.partial")  # hidden, so never read as text


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0


def _is_complete(path: Path, book: Book) -> bool:
    if not path.is_file() or _size(path) != book.size:
        return False
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
    return digest.digest() == book.md5


def _check_space(folder: Path, books: list[Book]) -> None:
    needed = sum(
        max(0, book.size - _size(folder / book.name) - _size(_partial(folder / book.name)))
        for book in books
    )
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise GzattnError(
            f"the download needs {needed:,} more bytes and {folder} has {free:,} free: "
            "make room, choose another --out, or ask for less with --split"
        )

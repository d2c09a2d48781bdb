"""Downloading PG-19 from its public bucket."""

import hashlib
import re
import shutil
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, Literal, TypeVar
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import msgspec
import urllib3
from filelock import FileLock, Timeout
from urllib3.exceptions import HTTPError, ProtocolError, ResponseError

from gzattn.errors import GzattnError
from gzattn.lm.data.sources import counted
from gzattn.lm.files import put_in_place

Split = Literal["train", "validation", "test"]

BASE_URL = "https://storage.googleapis.com"
BUCKET = "deepmind-gutenberg"
MAX_WORKERS = 64
RETRIES = 5
BACKOFF = 0.5  # seconds; doubles with each retry

_PASSING = {408, 429, *range(500, 600)}  # statuses that are worth another try
_REDIRECTS_ONLY = urllib3.Retry(5, connect=0, read=0, other=0, respect_retry_after_header=False)
_CHUNK_BYTES = 2**16
_MAX_PAGE_BYTES = 2**24  # a page of 1,000 names is under 1 MB
_MAX_FAILURES = 10  # past this the connection is at fault, not the files

T = TypeVar("T")


class Book(msgspec.Struct, rename={"md5": "md5Hash"}):
    name: str  # "test/10146.txt"
    size: int
    md5: bytes


class _Page(msgspec.Struct, rename="camel"):
    items: list[Book] = []
    next_page_token: str | None = None


class Downloaded(msgspec.Struct, frozen=True):
    files: int
    size: int
    fetched: int  # the other files were there already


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
            page = self._retry(f"list {split}/", lambda: self._page(query))
            books |= {b.name: b for b in page.items if not b.name.endswith("/")}  # not folders
            if not (token := page.next_page_token):
                break
            if token in tokens:
                raise GzattnError(f"the listing of {split}/ at {self._url} goes round in a circle")
            tokens.add(token)
            query["pageToken"] = token
        if odd := [n for n in books if not re.fullmatch(rf"{split}/\w[\w.-]*", n, re.ASCII)]:
            raise GzattnError(f"{self._url} lists {odd[0]!r}, which is no file name of PG-19")
        if not books:
            raise GzattnError(f"{self._url} lists no files under {split}/: check --url")
        return list(books.values())

    def fetch_all(self, books: list[Book], workers: int) -> int:
        total, done, fetched = sum(book.size for book in books), 0, 0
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

    def _get(self, path: str, **options: Any) -> urllib3.BaseHTTPResponse:
        options |= {"retries": _REDIRECTS_ONLY, "timeout": 30}
        options |= {"preload_content": False, "enforce_content_length": False}
        reply = _connect(self._url).request("GET", f"{self._url}/{path}", **options)
        if reply.status >= 300:
            reply.close()
            kind = ProtocolError if reply.status in _PASSING else ResponseError
            raise kind(f"HTTP {reply.status} {reply.reason}")
        return reply

    def _page(self, query: dict[str, str]) -> _Page:
        with self._get(f"storage/v1/b/{BUCKET}/o", fields=query) as reply:
            try:
                return msgspec.json.decode(reply.read(_MAX_PAGE_BYTES), type=_Page, strict=False)
            except (msgspec.DecodeError, UnicodeError) as error:
                raise ProtocolError("the reply is not a bucket listing") from error

    def _fetch(self, book: Book) -> bool:
        target = self._folder / book.name
        if _is_complete(target, book):
            return False
        target.parent.mkdir(exist_ok=True)
        self._retry(f"fetch {book.name}", lambda: self._receive(book, _partial(target)))
        put_in_place(_partial(target), target)
        return True

    def _receive(self, book: Book, partial: Path) -> None:
        partial.touch()
        if (have := _size(partial)) < book.size:
            rest = {"Range": f"bytes={have}-"} if have else {}
            with (
                self._get(f"{BUCKET}/{book.name}", headers=rest) as reply,
                # A server may ignore the range and send everything.
                partial.open("ab" if reply.status == 206 else "wb") as file,
            ):
                while file.tell() <= book.size and not self._stop.is_set():
                    if not file.write(reply.read1(_CHUNK_BYTES)):
                        break
        if _size(partial) < book.size:
            raise ProtocolError(f"cut off after {_size(partial):,} of {book.size:,} bytes")
        if not _is_complete(partial, book):
            partial.unlink()
            raise ProtocolError("the checksum does not match")

    def _retry(self, action: str, attempt: Callable[[], T]) -> T:
        tries = 0
        while True:
            try:
                return attempt()
            except HTTPError as error:
                final = isinstance(error, ResponseError) or tries == RETRIES
                if final or self._stop.wait(BACKOFF * 2**tries):  # Ctrl-C need not wait
                    raise _Failed(
                        f"cannot {action} at {self._url} ({getattr(error, 'reason', error)}): "
                        "check the connection and run the command again"
                    ) from error
                tries += 1


def _connect(url: str) -> urllib3.PoolManager:
    """Through the proxy that the environment names for `url`, if any."""
    if not (proxy := getproxies().get(urlsplit(url).scheme)) or proxy_bypass(urlsplit(url).netloc):
        return urllib3.PoolManager()
    parts = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
    login = urllib3.make_headers(proxy_basic_auth=unquote(parts.auth or "") or None)
    return urllib3.ProxyManager(parts.url, proxy_headers=login)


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

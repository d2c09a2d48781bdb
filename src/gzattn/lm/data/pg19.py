"""Downloading PG-19 from its public bucket."""

import hashlib
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import msgspec
import urllib3

from gzattn.errors import GzattnError
from gzattn.files import write_file

Split = Literal["train", "validation", "test"]

BASE_URL = "https://storage.googleapis.com"
BUCKET = "deepmind-gutenberg"
MAX_WORKERS = 64
RETRIES = 5
BACKOFF = 0.5  # seconds; doubles with each retry

_PASSING = {408, 429, *range(500, 600)}  # statuses that are worth another try


class Book(msgspec.Struct, rename={"md5": "md5Hash"}):
    name: str  # "test/10146.txt"
    size: int
    md5: bytes


class _Page(msgspec.Struct, rename="camel"):
    items: list[Book] = []
    next_page_token: str | None = None


def download_pg19(
    folder: Path,
    splits: Sequence[Split],
    workers: int,
    url: str | None,
    progress: Callable[[int, int], None],
) -> tuple[list[Book], int]:
    """Fill `folder/<split>/`. Gives the books, and how many of them were not there already."""
    if not 1 <= workers <= MAX_WORKERS:
        raise GzattnError(f"--workers must be between 1 and {MAX_WORKERS}, not {workers}")
    url = (BASE_URL if url is None else url).rstrip("/")
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[!-~]*)?", url, re.ASCII):
        raise GzattnError(f"--url must look like https://host, not {url!r}")
    http = _connect(url, workers)
    books = [book for split in dict.fromkeys(splits) for book in _list_books(http, url, split)]
    total, done, fetched = sum(book.size for book in books), 0, 0
    pool, fetch = ThreadPoolExecutor(workers), partial(_fetch, http, url, folder)
    try:
        for book, is_new in zip(books, pool.map(fetch, books), strict=True):
            fetched += is_new
            progress(done := done + book.size, total)
    finally:
        pool.shutdown(cancel_futures=True)
    return books, fetched


def _connect(url: str, workers: int) -> urllib3.PoolManager:
    """Through the proxy that the environment names for `url`, if any."""
    if not (proxy := getproxies().get(urlsplit(url).scheme)) or proxy_bypass(urlsplit(url).netloc):
        return urllib3.PoolManager(maxsize=workers)
    parts = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
    login = urllib3.make_headers(proxy_basic_auth=unquote(parts.auth or "") or None)
    return urllib3.ProxyManager(parts.url, proxy_headers=login, maxsize=workers)


def _get(http: urllib3.PoolManager, url: str, **query: str) -> bytes:
    retries = urllib3.Retry(
        RETRIES, backoff_factor=BACKOFF, status_forcelist=_PASSING, raise_on_status=False
    )
    try:
        reply = http.request("GET", url, fields=query, retries=retries, timeout=30)
    except urllib3.exceptions.HTTPError as error:
        raise _failed(url, getattr(error, "reason", error)) from error
    if reply.status != 200:
        raise _failed(url, f"HTTP {reply.status} {reply.reason}")
    return reply.data


def _failed(url: str, cause: object) -> GzattnError:
    return GzattnError(
        f"cannot fetch {url} ({cause}): check the connection and run the command again; "
        "what has arrived is kept"
    )


def _list_books(http: urllib3.PoolManager, url: str, split: Split) -> list[Book]:
    books: dict[str, Book] = {}
    query = {"prefix": f"{split}/", "fields": "items(name,size,md5Hash),nextPageToken"}
    tokens = set()
    while True:
        reply = _get(http, f"{url}/storage/v1/b/{BUCKET}/o", **query)
        try:
            page = msgspec.json.decode(reply, type=_Page, strict=False)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise _failed(url, "the reply is not a bucket listing") from error
        books |= {b.name: b for b in page.items if not b.name.endswith("/")}  # not folders
        if not (token := page.next_page_token):
            break
        if token in tokens:
            raise GzattnError(f"the listing of {split}/ at {url} goes round in a circle")
        tokens.add(token)
        query["pageToken"] = token
    if odd := [n for n in books if not re.fullmatch(rf"{split}/\w[\w.-]*", n, re.ASCII)]:
        raise GzattnError(f"{url} lists {odd[0]!r}, which is no file name of PG-19")
    if not books:
        raise GzattnError(f"{url} lists no files under {split}/: check --url")
    return list(books.values())


def _fetch(http: urllib3.PoolManager, url: str, folder: Path, book: Book) -> bool:
    """False if the book was there already."""

    def is_book(content: bytes) -> bool:
        return hashlib.md5(content, usedforsecurity=False).digest() == book.md5

    path, source = folder / book.name, f"{url}/{BUCKET}/{book.name}"
    if path.is_file() and is_book(path.read_bytes()):
        return False
    if not is_book(content := _get(http, source)):
        raise _failed(source, "the checksum does not match")
    write_file(path, content)
    return True

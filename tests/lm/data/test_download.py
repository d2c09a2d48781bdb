import base64
import hashlib
import json
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
from samples import prose

from gzattn.lm.data import open_splits, pg19

BOOKS = {
    f"{split}/{number}.txt": prose(3000, 3000 * number)
    for split, numbers in [("train", range(5)), ("validation", [5]), ("test", [6, 7])]
    for number in numbers
}


class Bucket(BaseHTTPRequestHandler):
    """Lists two names a page. `server.faults[name]` spoils the next replies, one each."""

    def do_GET(self):
        url = urlsplit(self.path)
        listing = url.path == "/storage/v1/b/deepmind-gutenberg/o"
        name = "listing" if listing else url.path.removeprefix("/deepmind-gutenberg/")
        self.server.requests[name].append(self.path)
        self.server.seen.add((url.netloc, self.headers["Proxy-Authorization"]))
        fault = self.server.faults[name].pop(0) if self.server.faults[name] else None
        if isinstance(fault, int):
            return self.send_error(fault)
        if isinstance(fault, threading.Barrier):
            fault.wait(5)
        status, body = 200, self.page(dict(parse_qsl(url.query))) if listing else BOOKS[name]
        if isinstance(fault, bytes):
            body = fault
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if fault == "cut" else body)

    def page(self, query):
        names = [name for name in BOOKS if name.startswith(query["prefix"])]
        start = int(query.get("pageToken", 0))
        page = {"items": [item(name, BOOKS[name]) for name in names[start : start + 2]]}
        if start + 2 < len(names):
            page["nextPageToken"] = str(start + 2)
        return json.dumps(page).encode()

    def log_message(self, *_):
        pass


def item(name, content):
    md5 = base64.b64encode(hashlib.md5(content).digest()).decode()
    return {"name": name, "size": str(len(content)), "md5Hash": md5}


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Stands in for the default address too, and bypasses proxies: no test leaves loopback."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        server.requests, server.faults = defaultdict(list), defaultdict(list)
        server.seen = set()  # (host asked of a proxy, login)
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(pg19, "BASE_URL", server.url)
        monkeypatch.setattr(pg19, "RETRIES", 2)
        monkeypatch.setattr(pg19, "BACKOFF", 0)
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.chdir(tmp_path)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def saved(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.glob("*/*.txt")
    }


def test_fetches_every_page_and_the_result_can_be_trained_on(cli, server, tmp_path):
    status, out, err = cli("download", "pg19")
    assert (status, out) == (0, "pg19: 8 files, 24,000 bytes (8 fetched, 0 already there)\n")
    assert "downloading train, validation, test" in err
    assert saved(tmp_path / "pg19") == BOOKS
    assert len(server.requests["listing"]) == 5
    splits = open_splits(["pg19"])
    assert (len(splits.train), len(splits.validation)) == (5, 1)


def test_fetches_only_the_splits_asked_for_from_the_mirror(cli, server, tmp_path, monkeypatch):
    monkeypatch.setattr(pg19, "BASE_URL", f"{server.url}/not-the-mirror")
    flags = "--split", "test", "--split", "validation", "--url", f"{server.url}/", "--out", "a/b"
    assert cli("download", "pg19", *flags)[0] == 0
    expected = {"test/6.txt", "test/7.txt", "validation/5.txt"}
    assert set(saved(tmp_path / "a/b")) == set(server.requests) - {"listing"} == expected


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_uses_the_proxy_of_the_environment(cli, server, monkeypatch, scheme):
    host = server.url.removeprefix("http://")  # the server is its own proxy
    monkeypatch.setenv("http_proxy", f"{scheme}me:p%40ss@{host}")
    assert cli("download", "pg19", "--split", "test")[0] == 0
    assert server.seen == {("", None)}
    server.seen.clear()
    monkeypatch.setenv("no_proxy", "other.invalid")
    assert cli("download", "pg19", "--split", "validation")[0] == 0
    assert server.seen == {(host, "Basic " + base64.b64encode(b"me:p@ss").decode())}


def test_files_are_fetched_at_the_same_time(cli, server):
    both = threading.Barrier(2)
    server.faults.update({"test/6.txt": [both], "test/7.txt": [both]})
    assert cli("download", "pg19", "--split", "test")[0] == 0
    assert not both.broken


@pytest.mark.parametrize("faults", [["cut", "cut"], [503, 429]])
def test_recovers_from_bad_replies(cli, server, tmp_path, faults):
    server.faults.update({"train/1.txt": list(faults), "listing": [500, "cut"]})
    assert cli("download", "pg19")[0] == 0
    assert saved(tmp_path / "pg19") == BOOKS
    assert len(server.requests["train/1.txt"]) == 3


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        ([404], "HTTP 404"),
        ([500] * 3, "HTTP 500"),
        (["cut"] * 3, "IncompleteRead"),
        ([b"x" * 3000], "checksum"),
    ],
)
def test_a_failure_is_named_and_the_next_run_continues(cli, server, tmp_path, faults, cause):
    server.faults["train/1.txt"] = list(faults)
    status, _, err = cli("download", "pg19")
    assert status == 1 and "train/1.txt" in err and cause in err
    kept = saved(tmp_path / "pg19")
    assert "train/0.txt" in kept and "train/1.txt" not in kept
    server.requests.clear()
    assert f"{len(kept)} already there" in cli("download", "pg19")[1]
    assert server.requests.keys().isdisjoint(kept)
    assert saved(tmp_path / "pg19") == BOOKS


def test_a_file_damaged_on_disk_is_fetched_again(cli, tmp_path):
    cli("download", "pg19")
    (tmp_path / "pg19/test/6.txt").write_bytes(b"x" * 3000)
    assert "1 fetched" in cli("download", "pg19")[1]
    assert saved(tmp_path / "pg19") == BOOKS


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (403, "HTTP 403"),
        (b"<html>Sign in</html>", "not a bucket listing"),
        (b"{}", "lists no files"),
        (b'{"nextPageToken": "1"}', "circle"),
        (json.dumps({"items": [item("test/../../x", b"")]}).encode(), "no file name"),
    ],
)
def test_a_bad_listing_writes_nothing(cli, server, tmp_path, reply, cause):
    server.faults["listing"] = [reply] * 3
    status, _, err = cli("download", "pg19", "--split", "test")
    assert status == 1 and cause in err
    assert list(tmp_path.iterdir()) == []


def test_refuses_before_fetching(cli, server):
    assert "--workers" in cli("download", "pg19", "--workers", "0")[2]
    assert "--url" in cli("download", "pg19", "--url", "")[2]
    assert cli("download", "pg19", "--split", "dev")[0] == 2
    assert not server.requests

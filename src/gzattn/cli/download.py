"""`gzattn download`."""

from functools import partial
from pathlib import Path
from typing import Literal, get_args

from gzattn.cli.console import note, printable
from gzattn.cli.paths import UserPath
from gzattn.cli.progress import Status
from gzattn.lm.data.pg19 import Split, download_pg19
from gzattn.lm.data.sources import counted


def download(
    dataset: Literal["pg19"],
    /,
    *,
    split: list[Split] | None = None,
    out: UserPath | None = None,
    workers: int = 8,
    url: str | None = None,
) -> None:
    """Download a data set. Run it again to continue an interrupted download.

    Parameters
    ----------
    dataset
        PG-19, the books that the paper trains on (11.7 GB in all).
    split
        Fetch only this split; can be repeated. Default: all three.
    out
        The folder that gets train/, validation/ and test/. Default: the data set's name.
    workers
        Files fetched at once.
    url
        A mirror with the interface of Google Cloud Storage.
    """
    folder = out or Path(dataset)
    splits = split or get_args(Split)
    note(f"downloading {', '.join(splits)} to {folder}")
    with Status() as status:
        books, fetched = download_pg19(
            folder, splits, workers, url, partial(status.show, "downloading")
        )
    print(
        f"{printable(str(folder))}: {counted(len(books), 'file')}, "
        f"{sum(book.size for book in books):,} bytes "
        f"({fetched:,} fetched, {len(books) - fetched:,} already there)"
    )

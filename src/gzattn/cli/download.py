"""`gzattn download`."""

from pathlib import Path
from typing import Literal, get_args

from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from gzattn.cli.console import console, note, printable
from gzattn.cli.paths import UserPath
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
    terminal = console(stderr=True)
    columns = BarColumn(), DownloadColumn(), TimeRemainingColumn()
    tenths = 0
    with Progress(*columns, console=terminal, disable=not terminal.is_terminal) as bar:
        task = bar.add_task(dataset, total=None)

        def show(done: int, total: int) -> None:
            nonlocal tenths
            bar.update(task, completed=done, total=total)
            if not terminal.is_terminal and (reached := 10 * done // max(total, 1)) > tenths:
                tenths = reached
                note(f"{done:,} of {total:,} bytes")

        result = download_pg19(folder, splits, workers, url, show)
    print(
        f"{printable(str(folder))}: {counted(result.files, 'file')}, {result.size:,} bytes "
        f"({result.fetched:,} fetched, {result.files - result.fetched:,} already there)"
    )

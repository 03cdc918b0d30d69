"""Output files that appear whole or not at all."""

import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

SCRATCH = ".scratch"


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Ctrl-C and a scheduler's SIGTERM until the block ends. A second signal acts at once.

    Python drops an exception that is raised in a weak reference's callback, where h5py spends much of its time.
    """
    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers: dict[int, Any] = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}

    def hold(number: int, frame: Any) -> None:
        held.append(number)
        if len(held) > 1:
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            handlers[held[0]](held[0], None)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Give a temporary path of the same name, and move what is written there to `path` if the block succeeds.

    It may be a file or a folder (a zarr store). Each call has a temporary folder of its own.
    """
    path = Path(path)
    with atomic_paths(path.parent, [path.name]) as (draft,):
        yield draft


@contextmanager
def atomic_paths(folder: Path, names: Sequence[str]) -> Iterator[list[Path]]:
    """As `atomic_path`, for files that are published together, once all are written."""
    cleanup = ExitStack()
    try:
        with signals_held():
            # A Dask worker that was given up for lost may still be writing there.
            temporary = tempfile.TemporaryDirectory(prefix=".det-", dir=folder, ignore_cleanup_errors=True)
            hidden = Path(cleanup.enter_context(temporary))
        yield [hidden / name for name in names]
        with signals_held():
            for name in names:
                _replace(hidden / name, folder / name)
    finally:
        with signals_held():
            cleanup.close()


@contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Give the path of a hidden folder in `folder`, and publish the files in it together if the block succeeds.

    Neither folder is made until the block makes it. What it puts in the subfolder `SCRATCH` is removed.
    """
    hidden = folder / f".det-{secrets.token_hex(8)}"
    try:
        yield hidden
        with signals_held():
            for draft in sorted(set(hidden.iterdir()) - {hidden / SCRATCH}):
                _replace(draft, folder / draft.name)
    finally:
        with signals_held():
            shutil.rmtree(hidden, ignore_errors=True)


def _replace(draft: Path, path: Path) -> None:
    if not (draft.is_dir() and path.is_dir()):
        draft.replace(path)
        return
    # A rename cannot replace a folder that has contents.
    old = Path(tempfile.mkdtemp(dir=draft.parent)) / path.name
    try:
        shutil.move(path, old)
        draft.replace(path)
    except BaseException:
        if not path.exists():
            old.replace(path)
        raise

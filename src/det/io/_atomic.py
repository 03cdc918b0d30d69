"""Output files that appear whole or not at all."""

import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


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
    cleanup = ExitStack()
    try:
        with signals_held():
            temporary = tempfile.TemporaryDirectory(prefix=".det-", dir=path.parent, ignore_cleanup_errors=True)
            draft = Path(cleanup.enter_context(temporary)) / path.name
        yield draft
        with signals_held():
            publish(draft, path)
    finally:
        with signals_held():
            cleanup.close()


def publish(draft: Path, path: Path) -> None:
    """Move a file or a store into place, from a hidden folder that the caller removes."""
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

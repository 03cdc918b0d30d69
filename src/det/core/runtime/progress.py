"""Progress bars that stay out of sight for short work."""

from tqdm.auto import tqdm

_DELAY = 3.0  # seconds


def progress_bar(total: int, description: str, show: bool | None = None) -> tqdm:
    """A bar to use in a `with` block. With `show=None` it appears only once the work has lasted a few seconds."""
    return tqdm(total=total, desc=description, disable=show is False, delay=0 if show else _DELAY, leave=bool(show))

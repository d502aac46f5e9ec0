"""Console output of the commands: progress bars, summaries and errors from reading files."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from neurobeat_service.errors import UserError


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a progress bar if stderr is a terminal. Yield a function that takes the amount done so far."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)


def print_summary(lines: Iterable[tuple[str, str]]) -> None:
    """Print pairs of a label and a text, in two columns."""
    for label, text in lines:
        print_line(f"{label:<10} {text}")


def print_line(text: str) -> None:
    """Print a line and flush it, so that it reaches a pipe or a log file at once."""
    print(text, flush=True)


@contextmanager
def report_read_errors() -> Iterator[None]:
    """Turn a `ReadError` into a `UserError`.

    Wrap all the work on a recording in this. A recording is read in batches, so a fault can appear long after it opens.
    """
    from neurobeat_streaming.readers import ReadError

    try:
        yield
    except ReadError as error:
        raise UserError(str(error)) from None

"""Progress bars and closing summaries."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=total)
        yield lambda done: progress.update(task, completed=done)


def show(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        say(f"{label:<10} {text}")


def say(text: str) -> None:
    print(text, flush=True)

"""Terminal output. Results go to standard output; notes, progress and errors to standard error."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_CLOSED_PIPE = 141  # what a shell shows for SIGPIPE; rich and typer would exit 1, a failed verdict


class _Console(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True
        sys.exit(_CLOSED_PIPE)


# Markup is off because bus and file names are the user's text.
out = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = _Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object; all else goes to standard error.")
]


def print_json(result: Mapping[str, object]) -> None:
    """Write the one object that `--json` promises."""
    try:
        print(json.dumps(result, allow_nan=False), flush=True)
    except BrokenPipeError:
        out.on_broken_pipe()


def note(message: str) -> None:
    """Tell the user something that is not the result."""
    err.print(f"note: {message}", style="yellow")


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """Yield a `report(done, total)` that draws a bar, or logs a line every 10 s into a pipe."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        logged_at = bar.get_time()

        def report(done: int, total: int | None) -> None:
            nonlocal logged_at
            bar.update(task, completed=done, total=total)
            if bar.disable and bar.get_time() - logged_at >= 10:
                logged_at = bar.get_time()
                err.print(f"{label}: {done:,}" + (f" of {total:,}" if total else ""))

        yield report

"""One bench from start to stop: the rig in this process, and the page's server in another."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from voltloop.bench.live import Bench
from voltloop.bench.messages import Command
from voltloop.bench.pipe import Pipe
from voltloop.errors import InputError, RigError


def serve(bench: Bench, host: str, port: int | None, on_ready: Callable[[str], None]) -> NoReturn:
    """Run until interrupted. `on_ready` gets the page's URL once the boards have joined."""
    with _page_process() as page:
        page.send((bench.setup, host, port))
        url = _first_answer(page)
        with bench:
            page.send(bench.tick())
            on_ready(url)
            while True:
                for command in _received(page):
                    assert isinstance(command, Command)
                    bench.apply(command)
                page.send(bench.tick())


@contextmanager
def _page_process() -> Iterator[Pipe]:
    # In a session of its own, Ctrl-C reaches the rig alone. The server ends when its input does.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "voltloop.bench.server"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        assert process.stdin
        assert process.stdout
        yield Pipe(process.stdout, process.stdin)
    finally:
        process.kill()
        process.wait()


def _received(page: Pipe) -> list[object]:
    ended = page.ended.is_set()
    messages = list(page.received())
    if ended and not messages:
        raise RigError("the page's server has stopped")
    return messages


def _first_answer(page: Pipe) -> str:
    while not (answers := _received(page)):
        page.ended.wait(0.02)
    if isinstance(answers[0], InputError):
        raise answers[0]
    return str(answers[0])

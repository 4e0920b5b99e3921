"""Progress on standard error: a bar on a terminal, occasional lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rich.progress
from rich.console import Console


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown, self._began = shown, time.perf_counter()

    def say(self, message: str) -> None:
        if self.shown:
            seconds = time.perf_counter() - self._began
            print(f"[{seconds:4.0f} s] {message}", file=sys.stderr, flush=True)

    @contextmanager
    def bar(self, total: int) -> Iterator[Callable[..., None]]:
        """A function by which each task reports how much of the total it has done."""
        live = self.shown and sys.stderr.isatty()
        # It starts no thread and takes over no stream, since processes may be forked beneath it.
        display = rich.progress.Progress(
            console=Console(stderr=True, force_jupyter=False, quiet=not live),
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        line, done, shown = display.add_task("", total=100), {}, 0

        def update(task: int, count: int) -> None:
            nonlocal shown
            done[task] = count
            percent = min(100 * sum(done.copy().values()) // total, 100)
            if percent - percent % (1 if live else 25) > shown:
                shown = percent
                display.update(line, completed=percent, refresh=live)
                if not live:
                    self.say(f"{percent:3d}%")

        with display:
            yield update

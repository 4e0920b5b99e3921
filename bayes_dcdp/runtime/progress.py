"""Progress on standard error: a bar on a terminal, occasional lines elsewhere."""

import sys
import threading
import time
from collections.abc import Callable


class Progress:
    def __init__(self, shown: bool) -> None:
        self.shown, self._began = shown, time.perf_counter()

    def say(self, message: str, end: str = "\n") -> None:
        if self.shown:
            seconds = time.perf_counter() - self._began
            print(f"[{seconds:4.0f} s] {message}", end=end, file=sys.stderr, flush=True)

    def bar(self, total: int) -> Callable[..., None]:
        """A function by which each task reports how much of the total it has done."""
        done: dict[int, int] = {}
        lock, terminal, drawn = threading.Lock(), sys.stderr.isatty(), 0

        def update(task: int, count: int) -> None:
            nonlocal drawn
            with lock:
                done[task] = count
                percent = min(100 * sum(done.values()) // total, 100)
                if percent - percent % (1 if terminal else 25) > drawn:
                    drawn = percent
                    end = "\r" if terminal and percent < 100 else "\n"
                    self.say(f"|{'#' * (percent * 30 // 100):<30}| {percent:3d}%", end)

        return update

"""A bar for long calls."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from tqdm.auto import tqdm

from divker_torch.errors import notify

Item = TypeVar("Item")


class Progress:
    """Counts the steps of one call. `show=None` means in a terminal or a notebook, once the call is slow."""

    slow = 3.0  # seconds
    many_steps = 10**5  # a plain step takes about a millisecond, so these take minutes

    def __init__(self, show: bool | None, title: str = "paths") -> None:
        interactive = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
        self.unseen = show is None and not interactive
        self.show_at = time.monotonic() + (0 if show else self.slow if show is None and interactive else float("inf"))
        self.title = title
        self.done = 0
        self.total = 0
        self.bar: Any = None

    def warn_if_long(self, steps: int) -> None:
        if self.unseen and steps >= self.many_steps:
            notify(f"This call takes {steps:,} steps, so it will be slow. Raise dt, or follow it with progress=True.")

    def expect(self, steps: int) -> None:
        self.total += steps

    def tick(self) -> None:
        self.done += 1
        if self.bar is None and time.monotonic() >= self.show_at:
            self.bar = tqdm(desc=self.title, unit="step", initial=self.done - 1, total=self.total)
        if self.bar is not None:
            self.bar.total = self.total
            self.bar.update()

    def show(self, state: str) -> None:
        """Beside the bar."""
        if self.bar is not None:
            self.bar.set_postfix_str(state, refresh=False)

    def over(self, items: Iterable[Item], steps: int) -> Iterator[Item]:
        self.expect(steps)
        for item in items:
            yield item
            self.tick()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

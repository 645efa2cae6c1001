"""A log that a flapping device cannot flood."""

from time import monotonic

import structlog

BURST = 3
WINDOW = 60.0


class QuietLog:
    """Passes each event a few times a minute, and counts the rest."""

    def __init__(self, **context: object) -> None:
        self._context = context
        self._windows: dict[str, tuple[float, int]] = {}

    def __call__(self, level: str, event: str, **details: object) -> None:
        now = monotonic()
        began, count = self._windows.get(event, (now, 0))
        if now - began > WINDOW:
            if count > BURST:
                details["not_logged"] = count - BURST
            began, count = now, 0
        self._windows[event] = began, count + 1
        if count < BURST:
            getattr(structlog.get_logger(), level)(event, **self._context, **details)

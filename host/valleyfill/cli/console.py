"""Results go to stdout; progress and warnings go to stderr. Users' text is never read as markup."""

import logging

from rich.console import Console

stdout = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _StderrLogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            stderr.print(f"warning: {record.getMessage()}", style="yellow")
        else:
            stderr.print(record.getMessage())


def show_log(level: int) -> None:
    """Print what the package logs: notices at INFO, warnings at WARNING."""
    log = logging.getLogger("valleyfill")
    log.handlers = [_StderrLogHandler()]
    log.setLevel(level)
    log.propagate = False

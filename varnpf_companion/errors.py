"""The failures that the command reports in words, without a traceback."""

import difflib
import io
import sys
from collections.abc import Iterable


class UsageError(Exception):
    """The request cannot be carried out, and no notebook has started."""


class RunError(Exception):
    """A notebook, the article or the site failed."""


class EditedSettingsError(RunError):
    """A notebook's own code changes the settings, in a run that was planned for the paper's."""

    def __init__(self, message: str, names: Iterable[str]) -> None:
        super().__init__(message)
        self.names = set(names)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean X?" for the choice closest to a misspelt word, or nothing."""
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def tolerate_any_name() -> None:
    """Print a letter that a log on Windows cannot hold as its code, and raise no error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

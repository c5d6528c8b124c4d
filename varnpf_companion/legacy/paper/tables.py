"""Forwarded to the companion."""

from ...display.tables import *


def timing(text: str) -> str:
    """Return the text as it is, since timings are no longer marked."""
    return str(text)


unmark = timing

"""Forwarded to the companion."""

from collections.abc import Callable

from ...display.show import csv as save_csv
from ...display.show import figure as show_figure
from ...display.show import figure_output
from ...display.show import table as show_table
from ...display.show import text as show_text


def shared(function: Callable) -> Callable:
    """Return the function as it is: studies now keep their own runs."""
    return function

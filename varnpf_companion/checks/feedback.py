'''Check a student's answer to a coding exercise, and say what is wrong with it.

Writing an exercise
-------------------
Each exercise starts a Markdown cell with ``### Exercise 2.1 (derive): its title``. The kind is
``derive``, ``code`` or ``explore``. Its answer is a Markdown cell of its own, tagged ``answer``, so
that ``--no-answers`` can leave it out. It is folded, with a blank line inside each tag::

    <details><summary>Answer</summary>

    The answer.

    </details>

A ``code`` exercise takes three cells: the task, a stub whose last line calls the check, and the
answer, which has one fenced ``python`` block without the check::

    def doubled(x):
        """Return twice x (N,)."""
        raise NotImplementedError


    checks.check_doubled(doubled)

An answer may use whatever the notebook has defined above it, earlier answers included. No other
cell may need the answer, so that an unsolved notebook runs to its end. The check lives in
this folder, and ``__init__.py`` names it::

    @exercise
    def check_doubled(doubled: Answer) -> str:
        """Check Exercise 2.1."""
        x = np.arange(3.0)
        expect(doubled(x.copy()), 2 * x, "twice x", {"That is the square.": x**2})
        x = np.array([5.0, -1.0])
        expect(doubled(x.copy()), 2 * x, "other numbers", hint=GENERAL)
        return "Each entry is doubled."

A check tries at least two inputs, which differ in size and in every constant, so that an answer
which fits only the first is refused.

``tests/checks/test_exercises.py`` runs each notebook with ``quick = True``, and every
``python`` block of its hidden answers. Each check must accept the answer, and reject each edit of
it that ``tests/mistakes/<notebook>.toml`` lists as ``wrong``, of which there must be at least one.
It must accept an edit that is listed as ``valid``::

    [[check_doubled]]
    right = "2 * x"
    wrong = "x**2"
    feedback = "the square"
'''

import functools
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Answer = Callable[..., Any]
CORRECT, WRONG, UNSOLVED = "Correct.", "Not right yet.", "Not solved yet."
GENERAL = "The first test passed. Take every size and number from the arguments, and fix none."


class Mistake(Exception):
    """An answer is wrong, and the message tells the student how."""


def exercise(check: Callable[..., str]) -> Callable[..., None]:
    """Make a check print its verdict and never raise, so that the notebook runs on.

    The check takes the student's functions, and either raises `Mistake` or returns a sentence on
    what it found to hold.
    """

    @functools.wraps(check)
    def report(*answers: Answer) -> None:
        try:
            with np.errstate(all="ignore"):  # `expect` explains a NaN better than a warning does
                print(CORRECT, check(*answers))
        except NotImplementedError as error:
            stub = traceback.extract_tb(error.__traceback__)[-1].name
            is_own = stub in [getattr(answer, "__name__", stub) for answer in answers]
            where = "" if is_own else f" in `{stub}`"  # a piece that the answer calls
            print(
                UNSOLVED,
                f"Replace `raise NotImplementedError`{where} with your code and run the cell.",
            )
        except Mistake as mistake:
            print(WRONG, mistake)
        except Exception as error:
            print(WRONG, _describe(error))

    return report


def expect(
    got: Any,
    right: ArrayLike,
    what: str,
    mistakes: Mapping[str, ArrayLike] | None = None,
    *,
    hint: str = "",
    tolerance: float = 1e-8,
) -> None:
    """Raise `Mistake` unless the student's value is the right one.

    Parameters
    ----------
    got : object
        What the student's function returned.
    right : array_like
    what : str
        What the value is, to follow "For": "the weights of three particles".
    mistakes : mapping of str to array_like, optional
        Feedback on each common slip, and the value which that slip gives.
    hint : str
        What to add when no slip matches.
    tolerance : float
        Both relative and absolute.
    """
    right = np.asarray(right, dtype=float)
    got = _numbers(got, what)

    def matches(value: ArrayLike) -> bool:
        same_shape = got.shape == np.shape(value)
        return same_shape and np.allclose(got, value, tolerance, tolerance, equal_nan=True)

    if matches(right):
        return
    for feedback, value in (mistakes or {}).items():
        if matches(value):
            raise Mistake(feedback)
    expect_shape(got, right.shape, what, hint if hint == GENERAL else "")
    raise Mistake(f"For {what}, expected {_brief(right)} but got {_brief(got)}. {hint}".strip())


def expect_shape(got: Any, shape: tuple[int, ...], what: str, hint: str = "") -> np.ndarray:
    """Return the student's value as an array, or raise `Mistake` unless it has this shape."""
    got = _numbers(got, what)
    if got.shape != shape:
        raise Mistake(
            f"For {what}, expected shape {shape} but got shape {got.shape}. {hint}".strip()
        )
    return got


def expect_seeded(draw: Callable[[np.random.Generator], Any]) -> None:
    """Raise `Mistake` unless the generator that `draw` gets, and no other, decides its value."""
    first, again, other = (draw(np.random.default_rng(seed)) for seed in (1, 1, 2))
    if not np.array_equal(first, again) or np.array_equal(first, other):
        raise Mistake("Draw from the argument `rng` only, so that the seed decides the result.")


def expect_tuple(got: Any, *names: str) -> tuple[Any, ...]:
    """Return the student's values, or raise `Mistake` unless there is one for each name."""
    if not (isinstance(got, tuple | list) and len(got) == len(names)):
        raise Mistake(f"Return {len(names)} values: `return {', '.join(names)}`.")
    return tuple(got)


def _numbers(got: Any, what: str) -> np.ndarray:
    if got is None:
        raise Mistake("Your function returned None. Is a `return` missing?")
    try:
        return np.asarray(got, dtype=float)
    except (TypeError, ValueError):
        raise Mistake(f"For {what}, expected numbers but got a {type(got).__name__}.") from None


def _brief(values: np.ndarray) -> str:
    return " ".join(np.array2string(values, precision=4, threshold=10, edgeitems=2).split())


def _describe(error: Exception) -> str:
    """Name an error, and the last line of the student's that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    cells = [frame for frame in frames if "ipykernel_" in frame.filename]
    where = f" at `{cells[-1].line}`" if cells else ""
    message = f"Your code raised {type(error).__name__}{where}: {error}"
    return "\n".join([message, *getattr(error, "__notes__", [])])

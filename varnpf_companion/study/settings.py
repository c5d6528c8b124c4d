"""The settings of the paper's experiment (Section IV-B), gathered in one frozen object."""

import inspect
import math
import re
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

import varnpf as vp
from varnpf.models import LORENZ63_DIFFUSION
from varnpf.nudging import SENSITIVITIES
from varnpf.support import checks
from varnpf.support.checks import Array

from ..report.paper import INITIAL_CONDITIONS

COMPONENTS = "xyz"

#: How every label of a result under other settings begins.
NOT_THE_PAPERS = "Not the paper's settings"

#: Table II's larger PFs have these multiples of `Settings.n_particles`.
LARGER = (3, 4)

#: The paper's three filters, by name.
KINDS = {"PF": vp.BootstrapPF, "nPF": vp.NudgedPF, "Var-nPF": vp.VarNudgedPF}

#: The settings that are options of a filter, and not part of the problem.
OPTIONS = (
    *("subintervals", "batch_size", "tolerance", "rollback", "sensitivity"),
    *("regularisation", "pseudo_noise", "solve", "jitter", "resample_below"),
)

_MOST_OBSERVATIONS = 1_000_000
_COUNTS = ("n_particles", "subintervals", "batch_size")
_CHOICES = {"sensitivity": SENSITIVITIES, "solve": ("subinterval", "interval")}
_MAY_BE_ZERO = ("prior_variance", "tolerance", "rollback", "regularisation", "jitter")
_MAY_BE_INFINITE = ("tolerance", "rollback")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """One variant of the paper's experiment. The defaults are the paper's.

    A value may be text, as papermill and files pass it. A bad one raises `ValueError`.

    Parameters
    ----------
    n_particles : int
        N, the size of each filter.
    interval, final_time : float
        The time between observations, and the time after which there are no more. A run ends
        with its last observation.
    dt : float
        The longest step of the integrator. Each interval is cut into equal steps.
    observation_variance, prior_variance : float
        The covariances of the observations' noise and of the prior, over the identity.
    diffusion_scale : float
        The diffusion matrix, over that of eq. (17).
    observed : str
        The components that are seen, such as "xz".
    initial_condition : str or three floats
        The prior's mean: a row of Table III ("*", or "1" to "10"), or x, y and z.
    subintervals, batch_size, tolerance, rollback
        The paper's M, K and epsilon_u, and our threshold in nats. See `varnpf.NudgedPF`.
    sensitivity : {"printed", "adjoint", "transposed"}
        The reading of eq. (10).
    regularisation, pseudo_noise, solve
        See `varnpf.VarNudgedPF`. None leaves `regularisation` to the filter, which scales it to
        the prior: 1e-6 for the paper's.
    jitter, resample_below
        For all three filters. See `varnpf.BootstrapPF`.
    """

    n_particles: int = 10
    interval: float = 0.5
    final_time: float = 3.5
    dt: float = 0.01
    observation_variance: float = 2.0
    prior_variance: float = 2.0
    diffusion_scale: float = 1.0
    observed: str = "xyz"
    initial_condition: str | tuple[float, ...] = "*"
    subintervals: int = 5
    batch_size: int = 2
    tolerance: float = 0.1
    rollback: float = 90.0
    sensitivity: str = "printed"
    regularisation: float | None = None
    pseudo_noise: float = 1.0
    solve: str = "subinterval"
    jitter: float = 0.0
    resample_below: float = 0.5

    @property
    def times(self) -> Array:
        """The observation times (K,)."""
        count = math.floor(self.final_time / self.interval + 1e-9)  # 0.3 / 0.1 is just below 3
        return self.interval * np.arange(1, count + 1)

    @property
    def steps(self) -> int:
        """How many steps of the integrator lie between two observations."""
        return int(self.problem().count_steps(np.array([self.interval]))[0])

    @property
    def step(self) -> float:
        """The length of those steps: `dt`, or a little less if that does not divide `interval`."""
        return self.interval / self.steps

    @property
    def components(self) -> list[int]:
        """Where the observed components stand in the state."""
        return [COMPONENTS.index(letter) for letter in self.observed]

    @property
    def prior_mean(self) -> Array:
        """The initial condition, as a state (3,)."""
        if isinstance(self.initial_condition, str):
            return np.array(INITIAL_CONDITIONS[self.initial_condition])
        return np.array(self.initial_condition)

    @property
    def start_name(self) -> str:
        """The initial condition in words, for a caption."""
        if self.initial_condition == "*":
            return "the star"
        return f"initial condition {as_text(self.initial_condition)}"

    def problem(self) -> vp.Problem:
        """Return stochastic Lorenz 63 with these settings."""
        model = vp.lorenz63(diffusion=self.diffusion_scale * np.array(LORENZ63_DIFFUSION))
        operator = None if self.observed == COMPONENTS else np.eye(3)[self.components]
        observer = vp.Observer(noise=self.observation_variance, operator=operator)
        return vp.Problem(model, observer, self.prior_mean, self.prior_variance, self.dt)

    def build(self, kind: type[vp.Filter], **options: Any) -> Any:
        """Return a filter of this class with N, each setting that it takes, and any `options`.

        A class that gives one of the `OPTIONS` a default of its own keeps it, unless that setting
        is changed too.
        """
        defaults = options_of(kind)
        given = {}
        for name in settings_taken_by(kind):
            value = getattr(self, name)
            is_inherited = defaults[name] == getattr(vp.VarNudgedPF, name)
            if value is not None and (is_inherited or value != getattr(Settings, name)):
                given[name] = value
        is_one_state = getattr(kind, "n_particles", None) == 1  # as 4D-Var alone is
        size = options.pop("n_particles", 1 if is_one_state else self.n_particles)
        return kind(size, **given | options)

    def filters(self, reading: str | None = None) -> dict[str, Any]:
        """Return the PF, the nPF and the Var-nPF by name. A `reading` replaces `sensitivity`."""
        nudging = {"sensitivity": reading} if reading else {}
        return {
            "PF": self.build(vp.BootstrapPF),
            "nPF": self.build(vp.NudgedPF, **nudging),
            "Var-nPF": self.build(vp.VarNudgedPF, **nudging),
        }

    def larger_filters(self) -> dict[str, vp.Filter]:
        """Return the two larger PFs of Table II, under names such as "PF 30"."""
        sizes = [multiple * self.n_particles for multiple in LARGER]
        return {f"PF {size}": self.build(vp.BootstrapPF, n_particles=size) for size in sizes}

    @property
    def changed(self) -> dict[str, Any]:
        """The settings that are not the paper's. While there is none, its numbers apply."""
        papers = {field.name: field.default for field in fields(self)}
        if self.regularisation == 1e-6 and self.prior_variance == papers["prior_variance"]:
            papers["regularisation"] = 1e-6  # which is what None then stands for
        return {name: value for name, value in asdict(self).items() if value != papers[name]}

    @property
    def capped(self) -> dict[str, Any]:
        """What runs in place of a setting: there are never more subintervals than steps."""
        return {"subintervals": self.steps} if self.subintervals > self.steps else {}

    @property
    def note(self) -> str:
        """A sentence that says what was changed, or an empty text."""
        return f"{NOT_THE_PAPERS}: {listed(self.changed | self.capped)}." if self.changed else ""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, parse(field.name, getattr(self, field.name)))
        if self.final_time / self.interval + 1e-9 < 1:
            raise ValueError(
                f"final_time is {self.final_time:g}, which is before the first observation, at "
                f"interval = {self.interval:g}. Raise final_time, or lower interval."
            )
        self._check_size()
        if "subintervals" in self.changed and self.subintervals > self.steps:
            raise ValueError(
                f"subintervals is {self.subintervals}, but an interval has only {self.steps} "
                "steps. Lower subintervals or dt."
            )

    def _check_size(self) -> None:
        """Refuse a job past the library's limits, in the names of the settings."""
        try:
            if self.final_time / self.interval > _MOST_OBSERVATIONS:
                raise ValueError(f"more than {_MOST_OBSERVATIONS:,} observations")
            problem = self.problem()
            steps = problem.count_steps(self.times).tolist()
            for each in (self.filters() | self.larger_filters()).values():
                each.check_size(problem, steps, True)
        except ValueError as error:
            raise ValueError(
                f"the job is too large with {listed(self.changed)} ({error}). Lower n_particles, "
                "batch_size or final_time, or raise interval or dt."
            ) from None


#: The names of the settings.
NAMES = tuple(field.name for field in fields(Settings))


def options_of(kind: type[vp.Filter]) -> dict[str, Any]:
    """Return the options of a filter's class, apart from its size, with their defaults."""
    options: dict[str, Any] = {}
    for each in kind.__mro__:
        if "__init__" not in vars(each):
            continue
        _, *arguments = inspect.signature(vars(each)["__init__"]).parameters.values()
        named = [one for one in arguments if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
        takes_size_first = arguments and arguments[0].kind is not arguments[0].VAR_POSITIONAL
        for argument in named[1:] if takes_size_first else named:
            options.setdefault(argument.name, argument.default)
        # With **options, it passes the rest on to the class that it is built on.
        if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
            break
    return options


def settings_taken_by(kind: type[vp.Filter]) -> list[str]:
    """Return those of `OPTIONS` that a filter's class takes."""
    # In these two families the same names mean other things, such as nats for each component.
    is_other = issubclass(kind, vp.WeakVarNudgedPF | vp.EnKF)
    names = ("resample_below",) if is_other else OPTIONS
    options = options_of(kind)
    return [name for name in names if name in options]


def parse(name: str, value: Any) -> Any:
    """Return the value of one setting in its usual form, or raise `ValueError`."""
    if name == "observed":
        return _parse_components(value)
    if name == "initial_condition":
        return _parse_start(value)
    if name in _CHOICES:
        word = str(value).strip().lower()
        checks.choice(name, word, _CHOICES[name])
        return word
    if name == "regularisation" and str(value).strip().lower() in ("none", "null"):
        return None
    if name == "resample_below":
        return checks.fraction(name, _number(value))
    if name in _COUNTS:
        return checks.count(name, _number(value))
    if name == "diffusion_scale" and _number(value) == 0:
        raise ValueError(
            "diffusion_scale must be above 0. A nudge works through the noise, so without any, "
            "all three filters are the plain PF. For almost no noise, try 1e-4."
        )
    zero = name in _MAY_BE_ZERO
    infinite = name in _MAY_BE_INFINITE
    return checks.number(name, _number(value), zero=zero, infinite=infinite)


def yes_or_no(name: str, value: Any) -> bool:
    """Return a switch as a bool. papermill passes ``-p quick false`` on as the text "false"."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise ValueError(f"{name} must be true or false, got {value!r}.")
    return word in ("true", "yes", "1")


def optional_text(value: Any) -> str | None:
    """Return a parameter such as `save_to` as text, or None for the words that mean "none"."""
    return None if str(value).strip().lower() in ("none", "null", "false", "") else str(value)


def as_text(value: Any) -> str:
    """Write a setting's value briefly, and in a form that `parse` reads."""
    if isinstance(value, tuple | list):
        return f"({', '.join(map(as_text, value))})"
    if not isinstance(value, float):
        return str(value)
    brief = f"{value:.12g}"
    return brief if float(brief) == value else repr(float(value))  # or two values would look alike


def listed(values: dict[str, Any]) -> str:
    """Write values by name as in "n_particles = 20, interval = 1"."""
    return ", ".join(f"{name} = {as_text(value)}" for name, value in values.items())


def _number(value: Any) -> Any:
    """YAML reads 1e-3 as text. What is no number is passed on, for the check to refuse."""
    try:
        return float(value.replace("−", "-")) if isinstance(value, str) else value
    except ValueError:
        return value


def _items(value: Any) -> list[str]:
    """Split a list, or text such as "[1, 2, 3]" or "x z", into its items."""
    if isinstance(value, list | tuple | np.ndarray):
        return [str(item) for item in value]
    return re.findall(r"""[^\s,;()\[\]'"]+""", str(value))


def _parse_components(value: Any) -> str:
    letters = "".join(_items(value)).lower()
    ordered = "".join(letter for letter in COMPONENTS if letter in letters)
    if not ordered or len(ordered) != len(letters):
        raise ValueError(
            f'observed must name each of x, y and z at most once, as in "x" or "xz", got {value!r}.'
        )
    return ordered


def _parse_start(value: Any) -> str | tuple[float, ...]:
    items = _items(value)
    if len(items) == 1:
        row = "*" if items[0].lower() in ("star", "★") else items[0].removesuffix(".0")
        if row in INITIAL_CONDITIONS:
            return row
    state = tuple(_number(item) for item in items)
    if len(state) != 3 or not all(isinstance(x, float) and math.isfinite(x) for x in state):
        raise ValueError(
            'initial_condition must be a row of Table III ("*", or 1 to 10), or three numbers '
            f'such as "1.5,-1.5,25", got {value!r}.'
        )
    rows = [row for row, mean in INITIAL_CONDITIONS.items() if mean == state]
    return rows[0] if rows else state


#: The paper's own settings.
PAPER = Settings()

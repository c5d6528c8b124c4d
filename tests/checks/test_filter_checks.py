"""The checks of the student's whole filters, and the pieces from which those are built."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import student_filters

import varnpf as vp
from varnpf_companion import checks, pieces
from varnpf_companion.checks import yours
from varnpf_companion.checks.feedback import CORRECT, UNSOLVED, WRONG
from varnpf_companion.study.settings import PAPER, Settings

# A sample: the lessons' answers are tried in test_exercises.py.
BOTH = ["noise drawn first", "always multinomial", "weight dropped", "u given as v", "v is zero"]
VARIANTS = [("nPF", label) for label in [*BOTH, "short horizon", "never resampled", "no price"]]
VARIANTS += [("nPF", label) for label in ["u in the weight", "record overwritten"]]
VARIANTS += [("Var-nPF", label) for label in [*BOTH, "one solve", "long horizon", "pseudo for y"]]
VARIANTS += [("Var-nPF", label) for label in ["pseudo and y", "whole window", "stale background"]]


@pytest.mark.parametrize(("name", "label"), VARIANTS)
def test_a_valid_filter_passes_and_a_slip_is_named(name, label):
    kind, words = student_filters.outcome(name, label, seed=0)  # the checks' own
    assert kind == "right", words


def test_a_size_that_was_typed_in_is_suspected(capsys):
    checks.check_npf(lambda states, observations, setup, rng: np.empty(setup.steps - 5 * 10))
    assert "Take every size from the arguments." in capsys.readouterr().out


def test_an_unsolved_piece_is_named(capsys):
    def bayes_update():
        raise NotImplementedError

    checks.check_particle_filter(lambda *arguments: bayes_update())
    assert capsys.readouterr().out.startswith(
        f"{UNSOLVED} Replace `raise NotImplementedError` in `bayes_update`"
    )


@pytest.mark.parametrize(("lag", "verdict"), [(0, CORRECT), (1, WRONG)])
def test_the_check_of_an_earlier_releases_exercise_still_works(lag, verdict, capsys):
    def pseudo_observations(start, h, M, steps):
        path = pieces.noise_free_path(start, M * steps, pieces.Setup.of(PAPER))
        return h(path[steps - lag :: steps])

    checks.check_pseudo_observations(pseudo_observations)
    assert capsys.readouterr().out.startswith(verdict)


@pytest.mark.parametrize("observed", ["xyz", "yz"])
def test_the_pieces_agree_with_the_package(observed):
    settings = Settings(observed=observed, diffusion_scale=2, observation_variance=0.5)
    problem = settings.problem()
    setup = pieces.Setup.of(settings)
    start = np.array([2.0, -1.0, 22.0])
    y = setup.h(np.array([3.0, 5.0, 10.0]))
    cost, gradient = pieces.observation_term(problem, y, 20)(start)
    for found in [
        pieces.misfit(start, y, 20, setup),
        pieces.rollout(start, np.zeros((20, 3)), y, setup),
    ]:
        assert found[0] == pytest.approx(cost)
        assert found[1] == pytest.approx(gradient, rel=1e-4)
    B = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
    packaged = pieces.best_path(problem, start, B, y, 20)
    assert pieces.four_d_var(start, B, y, 20, setup) == pytest.approx(packaged, abs=1e-3)


@pytest.mark.parametrize(("interval", "subintervals"), [(0.5, 5), (0.5, 7), (0.02, 5), (1.75, 17)])
def test_a_setup_fills_the_interval_with_equal_subintervals(interval, subintervals):
    settings = Settings(interval=interval, subintervals=subintervals)
    setup = pieces.Setup.of(settings)
    assert setup.steps * setup.dt == pytest.approx(interval)
    assert setup.steps == setup.substeps * min(subintervals, settings.steps)
    assert setup.dt <= settings.dt * (1 + 1e-9)


def test_a_setup_has_the_packages_regularisation():
    assert pieces.Setup.of(PAPER).epsilon == vp.VarNudgedPF(10).regularisation
    assert pieces.Setup.of(replace(PAPER, regularisation=3)).epsilon == 3


def unsolved(*arguments):
    raise NotImplementedError


def at_the_observations(states, observations, setup, rng):
    all_states = observations[:, None] + 0 * states
    return all_states, np.zeros(all_states.shape[:2])


@pytest.mark.parametrize(
    ("answer", "note"), [(unsolved, "Solve the exercise"), (lambda *_: None, "Your filter stopped")]
)
def test_a_filter_that_does_not_run_gets_a_note_in_its_panel(answer, note):
    fig = yours.beside_package(answer, "PF", Settings(final_time=1), seed=0)
    plt.close(fig)
    assert fig.axes[0].texts[0].get_text().startswith(note)
    assert "RMSE" in fig.axes[1].get_title()


def test_the_picture_scores_the_students_own_particles():
    settings = Settings(final_time=1, observation_variance=50)
    fig = yours.beside_package(at_the_observations, "PF", settings, seed=3)
    plt.close(fig)
    twin = vp.simulate(settings.problem(), settings.times, seed=3)
    errors = twin.observations.values - twin.observed_states
    rmse = np.mean(np.linalg.norm(errors, axis=1) / np.sqrt(3))
    assert fig.axes[0].get_title() == f"Your PF: analysis RMSE {rmse:.1f}"

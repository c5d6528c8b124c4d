"""The double gyre conserves what it should, and agrees with TransiFlow, an independent solver."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import LinearOperator, eigs

from varnpf_companion import ocean
from varnpf_companion.runner.cli import main
from varnpf_companion.study import steady

N = 9  # so small that plain Python will do
DRIFT, ADJOINT = ocean.equations(N)


def random_states(seed, count):
    return 100 * np.random.default_rng(seed).standard_normal((count, N * N))


def advection(x):
    """The drift's quadratic part, -J(ψ, ζ)."""
    return (DRIFT(x) + DRIFT(-x)) / 2 - DRIFT(0 * x)


@pytest.mark.parametrize("seed", range(5))
def test_advection_conserves_energy_and_enstrophy(seed):
    (zeta,) = random_states(seed, 1)
    change = advection(zeta)
    assert np.abs(change).max() > 100
    for each in (ocean.stream_function(zeta), zeta):
        assert abs(each @ change) < 1e-12 * (np.abs(each) @ np.abs(change))


def test_advection_converges_on_the_calculus():
    errors = []
    for n in (15, 31):
        x, y = np.pi * np.array(np.meshgrid(*2 * [np.arange(1, n + 1) / (n + 1)]))
        # ψ = a + b has ζ = -π²(2a + 5b), and so -J(ψ, ζ) = 3π² J(a, b).
        a = np.sin(x) * np.sin(y)
        b = np.sin(2 * x) * np.sin(y)
        jacobian = np.pi**2 * (np.cos(x) * np.sin(2 * x) - 2 * np.sin(x) * np.cos(2 * x))
        exact = (3 * np.pi**2 * jacobian * np.sin(y) * np.cos(y)).ravel()
        zeta = -(np.pi**2) * (2 * a + 5 * b).ravel()
        drift, _ = ocean.equations(n)
        ours = (drift(zeta) + drift(-zeta)) / 2 - drift(0 * zeta)
        errors.append(np.abs(ours - exact).max() / np.abs(exact).max())
    assert errors[1] < 0.02
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_north_and_south_are_alike(seed):
    (x,) = random_states(seed, 1)
    np.testing.assert_allclose(DRIFT(ocean.mirrored(x)), ocean.mirrored(DRIFT(x)), atol=1e-8)


def test_so_is_the_noise_and_it_has_sixteen_sources():
    diffusion = ocean.model(N).diffusion
    np.testing.assert_allclose(ocean.mirrored(ocean.mirrored(diffusion).T), diffusion, atol=1e-9)
    assert np.linalg.matrix_rank(diffusion) == 16


@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_is_the_transposed_jacobian(seed):
    x, v = random_states(seed, 2)
    # Central differences are exact for a quadratic.
    columns = [(DRIFT(x + unit) - DRIFT(x - unit)) / 2 for unit in np.eye(N * N)]
    np.testing.assert_allclose(ADJOINT(x, v), np.array(columns) @ v, atol=1e-6)


@pytest.mark.slow
def test_the_problem_starts_at_a_steady_jet_that_bends_north_and_reads_psi_at_the_gauges():
    problem = ocean.problem()
    north = problem.prior_mean
    assert np.abs(problem.model.drift(north)).max() < 1e-3 * ocean.WIND
    assert ocean.jet_index(np.array([north, ocean.mirrored(north)])) == pytest.approx([1, -1])
    psi = ocean.stream_function(north).reshape(31, 31)
    assert np.abs(np.diff(psi[:, 7])).argmax() > 15  # the fastest water, at x = 1/4
    assert problem.operator(north) == pytest.approx(psi[np.ix_([7, 15, 23], [7, 15])].ravel())


def by_transiflow(psi, reynolds):
    """Return what `steady.solve` does, from the velocities that TransiFlow finds."""
    transiflow = pytest.importorskip("transiflow")
    cells = len(psi) + 1
    parameters = {
        "Problem Type": "Double Gyre",
        "Reynolds Number": reynolds,
        "Rossby Parameter": 1000,
        "Wind Stress Parameter": 1000,
    }
    solver = transiflow.Interface(parameters, cells, cells)
    corners = np.pad(psi, 1).T
    guess = np.zeros((cells, cells, 1, 3))
    guess[:, :, 0, 0] = -np.diff(corners, axis=1)[1:] * cells
    guess[:, :, 0, 1] = np.diff(corners, axis=0)[:, 1:] * cells
    state = transiflow.utils.create_state_vec(guess, interface=solver)
    for _ in range(8):
        jacobian = solver.jacobian(state)
        step = solver.solve(jacobian, -solver.rhs(state))
        state = state + step
        if np.abs(step.reshape(-1, 3)[:, :2]).max() < 0.02:  # of speeds up to 30
            break
    else:
        pytest.fail("TransiFlow found no steady state.")
    mass = solver.mass_matrix()
    inverse = LinearOperator(mass.shape, lambda v: solver.solve(jacobian, mass @ v))
    (largest,), _ = eigs(inverse, k=1, v0=np.arange(len(state)) + 1.0, tol=1e-4, ncv=8)
    return transiflow.utils.compute_streamfunction(state, solver).T[:-1, :-1], (1 / largest).real


@pytest.mark.slow
def test_the_jets_and_the_pitchfork_approach_transiflows_as_the_grid_is_refined():
    north = ocean.stream_function(ocean.northern_jet()).reshape(31, 31)
    ours = {}
    theirs = {}
    gaps = {}
    for cells, bracket in {32: (35.0, 36.0), 64: (30.0, 30.5)}.items():
        guess = steady.regridded((north - north[::-1]) / 2, cells)
        straight, ours[cells] = steady.pitchfork(guess, 30.0)
        their_jet, below = by_transiflow(straight, bracket[0])
        _, above = by_transiflow(their_jet, bracket[1])
        assert below < 0 < above
        theirs[cells] = np.interp(0, [below, above], bracket)
        gaps[cells] = distance(steady.solve(straight, bracket[0])[0], their_jet)
    # Both methods are of second order, so half the spacing should about quarter a gap.
    assert gaps[64] < gaps[32] / 3
    assert abs(ours[64] - theirs[64]) < min(0.01 * theirs[64], abs(ours[32] - theirs[32]) / 3)

    # On the coarser grid, TransiFlow's jet is still straight at our Reynolds number.
    bent, rate = steady.solve(steady.regridded(north, 64), ocean.REYNOLDS)
    their_bent, their_rate = by_transiflow(bent, ocean.REYNOLDS)
    assert max(rate, their_rate) < 0
    assert distance(bent, their_bent) < 0.1 * distance(-bent[::-1], their_bent)


def distance(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


@pytest.mark.slow
def test_the_command_takes_it_with_defaults_of_its_own(tmp_path, capsys):
    flags = "--problem ocean --sweep n_particles 2 -p interval 0.02 -p final_time 0.02 --runs 2"
    flags = [*flags.split(), "--jobs", "1", "--out", str(tmp_path)]
    assert main([*flags, "-p", "sensitivity", "printed"]) == 2
    assert "nPF needs whole Jacobians" in capsys.readouterr().err
    assert main(flags) == 0
    caption = (tmp_path / "figures/sweep.md").read_text("utf-8")
    assert all(words in caption for words in ("double gyre", "by the adjoint"))
    assert np.isfinite(pd.read_csv(tmp_path / "figures/sweep.csv")["mean"]).all()

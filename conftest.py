"""Make ``pytest --nbval`` compare numbers as CONTRIBUTING.md describes, and sort the tests."""

import gc

import pytest

pytest_plugins = ["nbval_plugin"]  # tests/nbval_plugin.py
# test_released.py runs the first. Other tests run the long studies, in their quick form.
collect_ignore_glob = ["tests/released/*/*", "notebooks/09_*", "notebooks/1[023]_*"]

LONGEST = ("notebooks", "test_released", "test_packaging", "test_site", "test_marking")

# What `make quick` leaves out, besides the tests that are marked where they stand.
# Each entry is the start of "file::test".
SLOW = (
    "test_api_page.py::test_the_example",
    "test_article.py",
    "test_assignments.py::test_a_slip_costs_points",
    "test_assignments.py::test_the_solutions_pass",
    "test_attractor.py",
    "test_bad_input.py::test_any_argument",
    "test_baselines.py::test_it_scores_what_dapper",
    "test_beyond.py::test_a_right_filter",
    "test_beyond.py::test_coverage",
    "test_beyond.py::test_the_long_studies",
    "test_changing_operator.py::test_time_as",
    "test_cluster.py",
    "test_command_line.py::test_an_unreachable",
    "test_comparison.py::test_nbval_fails",
    "test_compile_cache.py",
    "test_copied_streams.py::test_in_another_process",
    "test_driver.py",
    "test_exact_filters.py::test_a_nonlinear_drift",
    "test_exact_filters.py::test_awkward_problems",
    "test_exact_filters.py::test_options_leave",
    "test_exact_filters.py::test_the_likelihood_is_unbiased",
    "test_exercises.py::test_checks_accept",
    "test_filter_options.py::test_one_worker_or_two",
    "test_hooks.py::test_a_stateful_class",
    "test_hooks.py::test_a_stream_with_a_lambda",
    "test_hooks.py::test_ctrl_c_at_any_line",
    "test_hooks.py::test_joblibs_other",
    "test_long_runs.py",
    "test_marking.py",
    "test_mixed_features.py::test_every_filter_gives",
    "test_observers.py::test_an_angle_crosses",
    "test_observers.py::test_counts_give",
    "test_observers.py::test_heavy_tails",
    "test_observers.py::test_ten_guided",
    "test_odes.py",
    "test_readme.py::test_the_example",
    "test_reference.py::test_a_copy_runs",
    "test_released.py::test_the_library_imports_nothing",
    "test_released.py::test_the_notebooks_of",
    "test_released.py::test_the_released_notebooks",
    "test_rivals.py::test_the_iterative_enkf_scores",
    "test_round_trip.py",
    "test_settings.py::test_a_lesson_runs",
    "test_settings.py::test_each_output_can_be_made",
    "test_settings.py::test_each_setting_changes",
    "test_settings.py::test_the_command_its_file",
    "test_state_noise.py",
    "test_statistics.py::test_the_average_leaves",
    "test_statistics.py::test_the_runs_on_a_truth",
    "test_sweeps.py::test_a_sweep_says_so",
    "test_sweeps.py::test_the_command_sweeps",
    "test_tables.py::test_latex_keeps",
    "test_tables.py::test_stored_tables_compile",
    "test_times.py::test_the_manuals",
    "test_timings.py::test_only_the_explicit_command",
    "test_users_functions.py",
    "test_weak.py::test_a_changed_parameter",
    "test_weak.py::test_a_forecast_over",
    "test_weak.py::test_a_plan_for_the_wrong",
    "test_weak.py::test_a_static_parameter",
    "test_weak.py::test_on_two_modes",
    "test_weak.py::test_ten_particles_weigh",
    "test_weak.py::test_two_particles_stay",
    "test_weak.py::test_with_weak_noise",
    "test_weak.py::test_without_a_search",
    "test_what_if.py",
)


def group_of(item):
    """A file's tests share its fixtures, and the notebooks share their studies."""
    return "notebooks" if item.path.suffix == ".ipynb" else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the slow tests. Under xdist, keep a group on one worker, and start the longest first."""
    for item in items:
        if f"{item.path.name}::{item.name}".startswith(SLOW):
            item.add_marker(pytest.mark.slow)
    if hasattr(config, "workerinput"):
        rank = {group: place for place, group in enumerate(LONGEST)}
        items.sort(key=lambda item: rank.get(group_of(item), len(rank)))
        for item in items:
            item.add_marker(pytest.mark.xdist_group(group_of(item)))


def pytest_collection_finish():
    """Spare `collect_garbage` a search through all that has been imported."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def collect_garbage():
    """Whatever a file's tests left open warns now, and not in a later test that counts warnings."""
    yield
    gc.collect()

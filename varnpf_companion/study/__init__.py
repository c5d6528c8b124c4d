"""Run filters on many twins: settings, experiments, comparisons, sweeps, tuning and kept runs."""

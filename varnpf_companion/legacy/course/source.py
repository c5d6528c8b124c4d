"""Forwarded to the companion."""

from varnpf import BootstrapPF, Filter, NudgedPF, VarNudgedPF

from ...display.show import abridged_source
from ...display.show import source as show_source

# The released lessons display private methods. These have taken their places.
for kind, old, new in [
    (Filter, "_update", "update"),
    (BootstrapPF, "_resample", "resample"),
    (NudgedPF, "_forecast", "nudge"),
    (NudgedPF, "_aimer", "forecast"),
    (VarNudgedPF, "_aimer", "forecast"),
    (VarNudgedPF, "_most_likely_path", "most_likely_path"),
]:
    setattr(kind, old, getattr(kind, new))

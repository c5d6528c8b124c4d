"""What the notebooks share, and the command that runs them. The algorithms are in varnpf.

The rooms
---------
study
    Settings, experiments, comparisons, sweeps, tuning, kept runs and estimates.
report
    The paper's published numbers and claims, our verdicts, and other readings of it.
display
    What a notebook shows or saves. `show` is the way in, and `draw` has the shared strokes.
checks
    The lessons' exercises.
runner
    The ``varnpf`` command. `runner.site` builds the site.
coursework
    Assignments and their marking. The command calls it, and it never calls the command.
legacy
    Frozen code for release 0.1, and the table of old import paths.

The loose modules
-----------------
rivals, ocean
    Filters and a model that are not the paper's, written on varnpf's public interface.
pieces
    What lessons 1 to 4 build in plain NumPy.
errors, kernels, manifest, material
    What the command and the marking both need.
"""

from .legacy.paths import forward_old_paths

forward_old_paths()

"""Keep within the system's limit on open files, at which a kernel's sockets end the process."""

import contextlib
import sys

import psutil

from ..errors import UsageError

_FOR_A_JOB = 40  # 29 while its kernel runs, and a few more while that starts
_SPARE = 24  # for the gradebook, and the files that are being written


def make_room_for(jobs: int) -> int:
    """Raise this process's limit as far as `jobs` need, and return how many of them fit."""
    if sys.platform == "win32":
        return jobs
    import resource

    others = psutil.Process().num_fds() + _SPARE
    needed = others + jobs * _FOR_A_JOB
    limit, ceiling = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY or limit >= needed:
        return jobs
    raised = needed if ceiling == resource.RLIM_INFINITY else min(needed, ceiling)
    with contextlib.suppress(ValueError, OSError):  # macOS has another ceiling, which it hides
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, ceiling))
        limit = raised
    fitting = (limit - others) // _FOR_A_JOB
    if fitting < 1:
        raise UsageError(
            f"marking needs {others + _FOR_A_JOB} open files, and this shell allows {limit}. "
            "Use a shell in which `ulimit -n` gives more."
        )
    if fitting < jobs:
        print(f"Marking {fitting} at a time, since this shell allows only {limit} open files.")
    return fitting

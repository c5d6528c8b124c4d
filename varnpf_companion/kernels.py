"""Start a Jupyter kernel for one notebook, and leave no process behind, however it ends."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path
from typing import Any

import zmq
from jupyter_client.asynchronous import AsyncKernelClient
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop, run_sync

from .material import CLONE, PACKAGED
from .study import outputs

_SLOW_IMPORTS = ("numba", "scipy.optimize", "seaborn", "joblib")
# Importing, compiling and drawing make many objects and little garbage, so look for it less often.
_FIRST_LINE = "--IPKernelApp.exec_lines=__import__('gc').set_threshold(50_000)"


def kernel_environment(figures: Path, scratch: Path) -> dict[str, str]:
    """Return the variables that say where figures, tables and runs are written."""
    variables = {
        outputs.FIGURES: str(figures),
        outputs.RUNS: str(scratch / "runs"),
        "VARNPF_SHARED": str(scratch / "shared"),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    if not PACKAGED.is_dir():  # a clone's notebooks use that clone's code, whatever is installed
        folders = [str(CLONE), os.environ.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    return variables


def choose_event_loop() -> None:
    """Give this thread a loop that suits zmq, before a library takes Windows' default one."""
    ensure_event_loop(prefer_selector_loop=True)


class Kernel(AsyncKernelManager):
    """A kernel in this very interpreter, whichever other kernels the user has installed.

    Its notebook saves figures and tables in `figures`. The kernels of one run share `scratch`.
    `variables` are added to its environment.
    """

    def __init__(self, figures: Path, scratch: Path, variables: dict[str, str]) -> None:
        choose_event_loop()
        super().__init__(
            kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
        )
        self.figures, self.folder = figures, scratch / "notebooks"
        for folder in (self.figures, self.folder):
            folder.mkdir(exist_ok=True)
        self.environment = os.environ | kernel_environment(figures, scratch) | variables
        self.log_file = scratch / f"{figures.name}.log"
        self.clients: list[AsyncKernelClient] = []
        self.is_stopped = False
        if zmq.has("curve"):  # recent kernels warn about a connection that is not encrypted
            self.transport_encryption = "auto"

    def client(self, **options: Any) -> Any:
        self.clients.append(super().client(**options))
        return self.clients[-1]

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        options |= {"cwd": str(self.folder), "env": self.environment}
        options["extra_arguments"] = [_FIRST_LINE, *options.get("extra_arguments", [])]
        # The notebook already holds what cells print. The rest matters only if the kernel dies.
        with self.log_file.open("wb") as log:
            await super().start_kernel(**options, stdout=log, stderr=log)

    def start_early(self) -> None:
        """Start now, and import the slow libraries while an earlier notebook is still running."""
        imports = "; ".join(f"__import__('{name}')" for name in _SLOW_IMPORTS)
        imports += "; __import__('gc').freeze()"  # or the kernel searches them all before it ends
        options = ["--HistoryManager.hist_file=:memory:", f"--IPKernelApp.exec_lines={imports}"]
        run_sync(self.start_kernel)(extra_arguments=options)

    def stop(self, now: bool = False) -> None:
        """End the kernel, and then any worker that outlived it; `now` skips a polite request."""
        if self.is_stopped:
            return
        self.is_stopped, group = True, getattr(self.provisioner, "pgid", None)
        try:
            run_sync(self._wind_down)(now)
        finally:
            if group and group != os.getpgrp():
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(group, signal.SIGKILL)

    async def _wind_down(self, now: bool) -> None:
        listeners = asyncio.all_tasks() - {asyncio.current_task()}  # left waiting by a Ctrl-C
        for task in listeners:
            task.cancel()
        await asyncio.gather(*listeners, return_exceptions=True)
        if self.has_kernel:
            await self.shutdown_kernel(now=now)
        for client in self.clients:
            client.stop_channels()

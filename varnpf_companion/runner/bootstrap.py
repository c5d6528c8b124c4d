"""Start the command from a clone. If its packages are missing, first install them into .venv.

Nothing may be installed yet, so this file imports only the standard library.
"""

import hashlib
import importlib.util
import os
import re
import signal
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from ..errors import RunError, tolerate_any_name

CLONE = Path(__file__).resolve().parents[2]
LOCK = CLONE / "requirements.lock"
PROJECT = CLONE / "pyproject.toml"
VENV = CLONE / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
LOG = VENV / "install.log"
STAMP = VENV / ".installed"  # says from which lock, or that the installation is unfinished

_UNFINISHED = "unfinished"
_AGAIN = "and run the same command again."
_FIRST_STEPS = """\
python paper_replication.py --make    the paper's five figures and three tables
python paper_replication.py --lab     the course, in JupyterLab
python paper_replication.py --test    every check
Each first installs what it needs into .venv. After that, --help lists every flag."""


def main() -> int:
    """Run the command in this Python if it has the packages, and otherwise in that of .venv."""
    tolerate_any_name()
    is_inside = VENV.resolve() == Path(sys.executable).parents[1].resolve()
    is_ready = _venv_is_ready() if is_inside else _has_packages(sys.path)
    if is_ready:
        from . import cli

        return cli.main()
    if not (_venv_is_ready() and _runs("-c", "")):
        if {"-h", "--help"} & set(sys.argv):
            print(_FIRST_STEPS)
            return 0
        try:
            _install()
        except RunError as error:
            print(f"varnpf: error: {error}", file=sys.stderr)
            return 1
        except OSError as error:
            advice = f"so move the clone to a folder of your own with 2 GB free, {_AGAIN}"
            print(f"varnpf: error: .venv cannot be written ({error}), {advice}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("\nvarnpf: stopped; the same command finishes the installation.", file=sys.stderr)
            return 130
    return _hand_over()


def _has_packages(folders: list[str]) -> bool:
    """Whether varnpf is installed in these folders, or at least all that it depends on."""

    def has(requirement: str) -> bool:
        name = re.split(r"[^\w.-]", requirement)[0]
        return any(True for _ in metadata.distributions(name=name, path=folders))

    if not PROJECT.exists():  # no whole clone, so there is nothing to install from
        return True
    project = tomllib.loads(PROJECT.read_text("utf-8"))["project"]
    if "--test" in sys.argv and not all(map(has, project["optional-dependencies"]["dev"])):
        return False
    on_every_system = [line for line in project["dependencies"] if ";" not in line]
    return has("varnpf") or all(map(has, on_every_system))


def _venv_is_ready() -> bool:
    is_users_own = not STAMP.exists()
    is_current = is_users_own or STAMP.read_text("utf-8") == _digest()
    return is_current and _has_packages([str(folder) for folder in _site_packages()])


def _site_packages() -> list[Path]:
    return [*VENV.glob("Lib/site-packages"), *VENV.glob("lib/python*/site-packages")]


def _digest() -> str:
    return hashlib.sha256(LOCK.read_bytes() + PROJECT.read_bytes()).hexdigest()


def _runs(*arguments: str) -> bool:
    """Whether the Python of .venv starts with these arguments, and succeeds."""
    try:
        return subprocess.run([PYTHON, *arguments], capture_output=True).returncode == 0
    except OSError:
        return False


def _install() -> None:
    was_interrupted = STAMP.exists() and STAMP.read_text("utf-8") == _UNFINISHED
    if was_interrupted:
        print("The last installation did not finish, so it starts again.")
    print(f"Installing the packages of {LOCK.name} into {VENV}, and nowhere else.")
    print("That needs the network and 1.5 GB, and takes a few minutes, once ...", flush=True)
    if not _runs("-m", "pip", "--version"):
        _create_venv()
    STAMP.write_text(_UNFINISHED, "utf-8")
    # pip would take a package that was half unpacked for a whole one.
    _pip("--requirement", LOCK.name, *(["--force-reinstall"] if was_interrupted else []))
    _pip("--editable", ".")
    # pip has written the clone's full path, which Python on Windows misreads if it has an accent.
    for folder in _site_packages():
        for link in folder.glob("*varnpf*.pth"):
            link.write_text(os.path.relpath(CLONE, folder), "utf-8")
    STAMP.write_text(_digest(), "utf-8")
    print("Installed.\n", flush=True)


def _create_venv() -> None:
    if not all(map(importlib.util.find_spec, ("venv", "ensurepip"))):
        raise RunError(
            "this Python has no venv module, so install that (on Debian or Ubuntu: "
            f"sudo apt install python3.{sys.version_info.minor}-venv), {_AGAIN}"
        )
    if not STAMP.exists() and any(VENV.glob("*")):  # it is not ours to empty
        raise RunError(f"{VENV} has no working Python with pip, so rename or delete it, {_AGAIN}")
    import venv

    builder = venv.EnvBuilder(symlinks=os.name != "nt", with_pip=True)
    VENV.mkdir(exist_ok=True)
    builder.clear_directory(VENV)
    STAMP.write_text(_UNFINISHED, "utf-8")
    try:
        builder.create(VENV)
    except (subprocess.CalledProcessError, ValueError) as error:
        advice = f"so try a Python from python.org in a plainly named folder, {_AGAIN}"
        raise RunError(f"this Python could not create .venv ({error}), {advice}") from None


def _pip(*arguments: str) -> None:
    options = ["--no-input", "--no-deps"]  # the lock lists every dependency
    if not sys.dont_write_bytecode:  # Python will compile the few modules that it comes to need
        options.append("--no-compile")
    command = [str(PYTHON), "-m", "pip", "install", *options, *arguments]
    pip = subprocess.run(command, cwd=CLONE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    LOG.write_bytes(pip.stdout)
    if pip.returncode == 0:
        return
    if re.search(rb"Retrying|ConnectionError|TimeoutError|from versions: none", pip.stdout):
        cause = "the packages could not be downloaded, so check the network or your proxy"
    elif b"No space left" in pip.stdout:
        cause = "the disk is full, so free 2 GB"
    elif b"Long Path" in pip.stdout:
        cause = "a path is too long for Windows, so move the clone to a folder such as C:\\varnpf"
    else:
        cause = f"pip failed, so mend what the end of {LOG} names, or try Python 3.11 to 3.13"
    raise RunError(f"{cause}, {_AGAIN}")


def _hand_over() -> int:
    """Run the same command with the Python of .venv."""
    command = [str(PYTHON), str(CLONE / "paper_replication.py"), *sys.argv[1:]]
    if os.name != "nt":
        os.execv(PYTHON, command)
    # Windows cannot replace a process. Ctrl-C reaches both, and this one waits for the other.
    signal.signal(signal.SIGINT, lambda *_: None)
    return subprocess.call(command)

"""Check every Python that the package declares: python .ci/pythons.py SDIST.

The dependencies must resolve for each. On the oldest, the package is installed and run.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from project import ROOT, SETTINGS


def declared() -> list[str]:
    """Return the versions that get a wheel, the oldest first."""
    minors = re.findall(r"\d+", SETTINGS["tool"]["cibuildwheel"]["build"].removeprefix("cp3"))
    versions = [f"3.{minor}" for minor in sorted(minors, key=int)]
    if SETTINGS["project"]["requires-python"] != f">={versions[0]}":
        sys.exit(f"requires-python does not start at the oldest wheel's version, {versions[0]}.")
    return versions


def run(*command: object, cwd: Path = ROOT, quiet: bool = False) -> None:
    words = list(map(str, command))
    if subprocess.run(words, cwd=cwd, stdout=subprocess.DEVNULL if quiet else None).returncode:
        sys.exit(f"This failed: {' '.join(words)}")


def resolve(version: str) -> None:
    # Not pip, which evaluates markers for the running Python, whatever --python-version says.
    command = [sys.executable, "-m", "uv", "pip", "compile", "-q", "pyproject.toml"]
    command += ["--python", sys.executable, "--python-version", version]
    run(*command, "--only-binary", ":all:", quiet=True)  # our wheel must need no compiler
    run(*command, "--all-extras", quiet=True)
    print(f"Python {version}: the dependencies and the extras resolve.", flush=True)


def find(version: str) -> str | None:
    """Return an interpreter from PATH or pyenv. Each is tried, as a shim may lead nowhere."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    candidates = [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]
    for python in map(str, filter(None, candidates)):
        tried = subprocess.run([python, "-c", "import ensurepip, venv"], capture_output=True)
        if tried.returncode == 0:
            return python
    return None


def install_and_run(python: str, sdist: Path, scratch: Path) -> None:
    run(python, "-m", "venv", scratch / "venv")
    scripts = scratch / "venv/bin"
    run(scripts / "pip", "install", "-q", f"{sdist}[test]", cwd=scratch)
    shutil.copytree(ROOT / "tests", scratch / "tests")
    shutil.copy(ROOT / "pyproject.toml", scratch)
    run(scripts / "pln-cl", "demo", cwd=scratch, quiet=True)
    with_rdata = "tests/io/test_r_files.py", "tests/test_datasets.py"
    run(scripts / "python", "-m", "pytest", "-q", *with_rdata, cwd=scratch)


if __name__ == "__main__":
    sdist, versions = Path(sys.argv[1]).resolve(), declared()
    for version in versions:
        resolve(version)
    if python := find(versions[0]):
        with tempfile.TemporaryDirectory() as scratch:
            install_and_run(python, sdist, Path(scratch))
        print(f"Python {versions[0]}: installed, and ran the demo and the tests of R's files.")
    elif os.environ.get("GITHUB_ACTIONS"):
        sys.exit(f"The workflow must set up Python {versions[0]}.")
    else:
        print(f"Python {versions[0]}: NOT RUN, as it is neither on PATH nor in pyenv.")

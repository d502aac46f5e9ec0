"""Sets up an environment in .venv, then runs the tests or a neurobeat command in it.

python3 run.py demo
python3 run.py test
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / "bin" / "python"


def install(extras: str) -> None:
    """Install the project, unless that was done since its dependencies last changed."""
    wanted = hashlib.sha256(b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt")))
    stamp = ENVIRONMENT / f"installed{extras}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == f"{ROOT} {wanted.hexdigest()}":
        return
    print("Installing into .venv. This takes a minute or two, once.", flush=True)
    if not (PYTHON.exists() and PYTHON.with_name("pip").exists()):
        venv.create(ENVIRONMENT, clear=True, symlinks=True, with_pip=True)
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--constraint", "constraints.txt", "--editable", f".{extras}"], cwd=ROOT, check=True)
    stamp.write_text(f"{ROOT} {wanted.hexdigest()}")


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"neurobeat needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    is_test = arguments[:1] == ["test"]
    try:
        install("[postgres,test]" if is_test else "")
    except subprocess.CalledProcessError:
        sys.exit("The set-up failed, for the reason above. Debian and Ubuntu need the package python3-venv.")
    if is_test:
        os.chdir(ROOT)
        # More than two cores' worth, as many tests spend their time waiting for a server.
        os.execv(PYTHON, [PYTHON, "-m", "pytest", "--numprocesses=3", "--dist=loadfile", *arguments[1:]])
    os.execv(PYTHON, [PYTHON, "-m", "neurobeat_service", *arguments])


if __name__ == "__main__":
    main(sys.argv[1:])

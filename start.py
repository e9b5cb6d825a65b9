"""Set mpstorage up in a virtual environment beside this file, then run it or its tests.

python start.py demo     or any other mpstorage command
python start.py test     with any further pytest arguments
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = Path(os.environ.get("MPSTORAGE_VENV") or ROOT / ".venv")
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def set_up() -> None:
    """Install, unless that was done for this checkout and these requirements."""
    stamp = HOME / "mpstorage-installed.txt"
    wanted = f"{ROOT}\n".encode() + (ROOT / "pyproject.toml").read_bytes()
    if PYTHON.exists() and stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Installing into {HOME}. This takes a minute or two, once.", flush=True)
    if not PYTHON.exists():
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    install = ["install", "--quiet", "--disable-pip-version-check", "--editable", ".[test]"]
    if subprocess.call([PYTHON, "-m", "pip", *install], cwd=ROOT):
        sys.exit(f"pip could not install mpstorage. Mend what it says, or delete {HOME} and retry.")
    stamp.write_bytes(wanted)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("mpstorage needs Python 3.11 or later.")
    set_up()
    if arguments[:1] == ["test"]:
        workers = str(min(4, os.cpu_count() or 1))
        return subprocess.call([PYTHON, "-m", "pytest", "-n", workers, *arguments[1:]], cwd=ROOT)
    return subprocess.call([PYTHON, "-m", "mpstorage", *(arguments or ["--help"])])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)

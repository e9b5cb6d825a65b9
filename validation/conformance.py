"""Compare the import of every OpenDSS circuit in a folder with OpenDSS's own power flow.

python -m validation.conformance FOLDER [--quick]
"""

import argparse
import re
import sys
from pathlib import Path

import mpstorage as mps

TOP_LEVEL = re.compile(
    rb"^\s*(new\s+(object\s*=\s*)?\"?circuit\.|compile\b|redirect\s.*(master|run_))", re.I | re.M
)
LARGE_BYTES = 400_000  # of scripts in one folder


def circuits(folder: Path, quick: bool) -> list[Path]:
    """Scripts that define a circuit, or load one that does."""
    scripts = sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".dss")
    found = [path for path in scripts if TOP_LEVEL.search(path.read_bytes().replace(b"\0", b""))]

    def large(path: Path) -> bool:
        return sum(s.stat().st_size for s in scripts if s.parent == path.parent) > LARGE_BYTES

    return [path for path in found if not (quick and large(path))]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="leave out large feeders")
    arguments = parser.parse_args()
    errors, failed, incomplete = [], 0, 0
    print("| Script | Nodes | Largest difference, pu | Verdict |\n| --- | --- | --- | --- |")
    for path in circuits(arguments.folder, arguments.quick):
        name = path.relative_to(arguments.folder).as_posix()
        try:
            found = mps.check(path)
        except mps.MpstorageError as error:
            missing = re.search(r'there is no file "(.*?)"', str(error))
            incomplete, failed = incomplete + bool(missing), failed + (not missing)
            verdict = (
                f"needs {Path(missing[1]).name}, not supplied" if missing else f"FAIL: {error}"
            )
            print(f"| {name} | | | {verdict} |", flush=True)
            continue
        errors.append(found.max_voltage_error_pu)
        failed += not found.passed
        verdict = "ok" if found.passed else " ".join(["FAIL", *found.unsupported])
        print(f"| {name} | {found.nodes} | {errors[-1]:.0e} | {verdict} |", flush=True)
    print(
        f"\n{len(errors)} compared, at worst {max(errors, default=0):.0e} pu apart; {failed} "
        f"failed; {incomplete} lack a file."
    )
    return int(bool(failed) or not errors)


if __name__ == "__main__":
    sys.exit(main())

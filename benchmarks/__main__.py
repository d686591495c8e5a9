"""python -m benchmarks [GROUP or CASE ...]: run each case in a process of its own."""

import importlib
import inspect
import subprocess
import sys
import warnings

GROUPS = (
    "cohorts",
    "diagnoses",
    "people",
    "against_peers",
    "waits",
    "core",
    "sweeps",
    "scale",
    "passes",
    "cost",
    "inference",
    "questions",
    "soak",
)


def cases(group):
    module = importlib.import_module(f"benchmarks.{group}")
    members = vars(module).items()
    return {
        name: f for name, f in members if inspect.isfunction(f) and getattr(f, "is_case", False)
    }


def main(arguments):
    if arguments[:1] == ["--here"]:
        warnings.simplefilter("ignore", UserWarning)
        cases(arguments[1])[arguments[2]]()
        return 0
    known = [(group, name) for group in GROUPS for name in cases(group)]
    chosen = [case for case in known if not arguments or set(case) & set(arguments)]
    if not chosen:
        print("Groups and cases:", *(f"{group}: {name}" for group, name in known), sep="\n  ")
        return 2
    command = [sys.executable, "-m", "benchmarks", "--here"]
    return max(abs(subprocess.run([*command, *case]).returncode) for case in chosen)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

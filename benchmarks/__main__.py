"""Run the suites, each in a process of its own, and print their tables as Markdown."""

import argparse
import pkgutil
import subprocess
import sys
from importlib import import_module

from benchmarks import suites
from benchmarks.report import machine


def main() -> int:
    known = sorted(module.name for module in pkgutil.iter_modules(suites.__path__))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    arguments = parser.parse_args()
    for name in set(arguments.suites) - set(known):
        parser.error(f"unknown suite {name!r}; choose from {', '.join(known)}")
    if len(arguments.suites) == 1:
        import_module(f"{suites.__name__}.{arguments.suites[0]}").run(quick=arguments.quick)
        return 0
    print(machine(), flush=True)
    flags = ["--quick"] if arguments.quick else []
    command = [sys.executable, "-m", "benchmarks", *flags]
    return max(subprocess.call([*command, name]) for name in arguments.suites or known)


if __name__ == "__main__":
    sys.exit(main())

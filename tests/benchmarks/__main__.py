"""Run the benchmarks: all of them, or those named like `cohort` or `cohort.recovery`."""

import importlib
import pkgutil
import sys
import time
import traceback
from pathlib import Path

from tests.benchmarks import harness


def main(wanted):
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        asked = not wanted or module.name in {name.split(".")[0] for name in wanted}
        if asked and module.name != "__main__":
            importlib.import_module(f"tests.benchmarks.{module.name}")
    chosen = [
        name
        for name in harness.BENCHMARKS
        if not wanted or {name, name.split(".")[0]} & set(wanted)
    ]
    if not chosen:
        sys.exit(f"There is no benchmark called {wanted}.")
    for name in chosen:
        print(f"\n{name}: {harness.BENCHMARKS[name].__doc__.splitlines()[0]}", flush=True)
        began = time.perf_counter()
        try:
            harness.BENCHMARKS[name]()
        except Exception:  # the rest take too long to lose
            traceback.print_exc()
            harness.MISSED.append(f"{name} failed")
        print(f"  ({time.perf_counter() - began:.0f} s)", flush=True)
    print(f"\n{len(harness.MISSED)} target(s) missed", *harness.MISSED, sep="\n  ")
    sys.exit(bool(harness.MISSED))


if __name__ == "__main__":
    main(sys.argv[1:])

"""Time and peak memory of a `fedeeg` command with all its workers, on Linux.

python -m fedeeg_simulations.benchmarks.footprint demo --full-size
"""

import sys
import time
from contextlib import suppress

import psutil


def _measure(arguments: list[str]) -> int:
    start, resident, private = time.perf_counter(), 0, 0
    process = psutil.Popen([sys.executable, "-m", "fedeeg", *arguments])
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [each.memory_info() for each in (process, *process.children(recursive=True))]
            resident = max(resident, sum(size.rss for size in sizes))
            private = max(private, sum(size.rss - size.shared for size in sizes))
        time.sleep(0.1)
    print(
        f"{time.perf_counter() - start:.0f} s; at most {private / 1e9:.2f} GB private, "
        f"{resident / 1e9:.2f} GB with mapped files"
    )
    return int(process.returncode)


if __name__ == "__main__":
    sys.exit(_measure(sys.argv[1:]))

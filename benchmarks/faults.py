"""Random sequences of faults against the whole daemon: python -m benchmarks.faults [COUNT [FIRST SEED]]"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import Marks
from tests.support.faults import play

AT_ONCE = 6  # they mostly wait


def attempt(seed):
    with tempfile.TemporaryDirectory() as folder:
        try:
            return play(Path(folder), seed)
        except Exception as error:
            print(f"seed {seed}: {error!r}".replace("\\n", "\n"), flush=True)
            return Counter(failed=1)


if __name__ == "__main__":
    count, first = (int(text) for text in (*sys.argv[1:], *("1000", "0")[len(sys.argv) - 1 :]))
    with ProcessPoolExecutor(AT_ONCE) as pool:
        total, marks = sum(pool.map(attempt, range(first, first + count)), Counter()), Marks()
    for what, number in sorted(total.items()):
        print(f"{what.replace('_', ' '):26} {number:,}")
    marks.add("sequences that pass", f"{count - total['failed']:,} of {count:,}", "all", not total["failed"])
    marks.finish()

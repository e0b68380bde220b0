"""python -m benchmarks.papers [zheng] [unstated] [zhang] [kraft] [liu] [awad] [server]; all of them by default."""

import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import Marks
from benchmarks.papers import awad, kraft, liu, server, unstated, zhang, zheng

PARTS = {
    "zheng": zheng,
    "unstated": unstated,
    "zhang": zhang,
    "kraft": kraft,
    "liu": liu,
    "awad": awad,
    "server": server,
}

if __name__ == "__main__":
    marks = Marks()
    with ProcessPoolExecutor() as pool:
        for name in sys.argv[1:] or PARTS:
            print(PARTS[name].__doc__.strip(), end="\n\n", flush=True)
            PARTS[name].run(marks, pool.map)
    marks.finish()

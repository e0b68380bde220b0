"""The general solver takes as long to compile as all other kernels, so a second process compiles it meanwhile."""

import gc
import os
import subprocess
import sys
from contextlib import suppress

from queuesight.common.compiled import compilation, needs_compiling
from queuesight.model.network import build_network
from queuesight.model.schema import Model
from queuesight.solver.equilibrium import solve_rows
from queuesight.solver.habits import rescaled
from queuesight.solver.solution import solve

_ONE_USER = {"processors": {"cpu": {}}, "tasks": {"app": {"processor": "cpu", "entries": {"api": {"users": 1}}}}}


def begin() -> None:
    """The result comes by way of the cache. If it doesn't, the solver is compiled here after all."""
    if (os.cpu_count() or 1) > 1 and needs_compiling(solve_rows):
        with suppress(OSError):
            nowhere = subprocess.DEVNULL
            helper = subprocess.Popen([sys.executable, "-Pm", __name__], stdin=nowhere, stdout=nowhere, stderr=nowhere)
            compilation.elsewhere |= dict.fromkeys((solve_rows.__name__, rescaled.__name__), helper.wait)


if __name__ == "__main__":
    gc.disable()  # the compiler makes millions of objects, and this process ends with it
    network = build_network(Model.model_validate(_ONE_USER))
    solve(network, network.values)
    rescaled(network.shape, network.values[None])

"""Compiling, importing, the kernel, interrupts and refusals."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import numba
import numpy as np

from benchmarks.harness import main, show, timed
from skmvn import MemoryLimitError, SkewNormalField, mvn_probability
from skmvn._linalg.dense import dense_factor
from skmvn._linalg.kernels import kernel_source
from skmvn._normal.box import Box
from skmvn._sampling.integrands import kernel
from skmvn._sampling.integrands.sweep import Sweep
from skmvn._sampling.points.lattice import Points
from skmvn.datasets import load_wind
from skmvn.engines import Dense, Vecchia
from tests.problems import spatial_problem

FIRST_USE = "import numpy, skmvn; skmvn.mvn_probability(.5 + .5 * numpy.eye(9), upper=0)"


def start_up():
    with tempfile.TemporaryDirectory() as cache:

        def seconds(code):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            return timed(
                lambda: subprocess.run([sys.executable, "-c", code], env=environment, check=True)
            ).seconds

        line = {"first use": seconds(FIRST_USE)}
        codes = {
            "later use": FIRST_USE,
            "import sklearn": "import sklearn",
            "import its regressor": "import sklearn.gaussian_process",
        }
        line |= {name: np.median([seconds(code) for _ in range(5)]) for name, code in codes.items()}
    show("Seconds for a new process", [line])


def inner_loop():
    cov, upper = spatial_problem("tail", 400)
    box, lines = Box.between(np.full(400, -np.inf), upper), []
    factor = dense_factor(kernel_source(cov.kernel, cov.X), box, True, np.inf)
    # Cached code cannot be inspected, so this is a fresh copy.
    fresh = numba.njit(fastmath={"contract", "arcp", "nsz"}, error_model="numpy")(
        kernel.walk_block.py_func
    )
    for rtol in (0.005, 0.0):
        sweep, batch = Sweep(factor, box, rtol=rtol), Points("lattice", 401, 0).batch(slice(0, 256))
        rows, state = sweep.factor.rows, sweep.allocate(256)
        layout = sweep._table, rows.starts, rows.indices, rows.values, rows.column, False
        points, seconds = (batch.generators, batch.phases, batch.seed), []
        for _ in range(200):
            arguments = (
                0,
                np.zeros((48, 256), state.dtype),
                *layout,
                *points,
                state,
                sweep.start(batch),
            )
            seconds.append(timed(lambda arguments=arguments: fresh(*arguments)).seconds)
        vector = len(re.findall(r"p[sd]\s.*[yz]mm", fresh.inspect_asm(fresh.signatures[-1])))
        lines.append(
            {
                "precision": state.dtype,
                "ns": np.median(seconds) / 48 / 256 * 1e9,
                "vector instructions": vector,
            }
        )
    show("One variable of one sample, the GEMM aside", lines)


def interrupts():
    cov, upper = spatial_problem("tail", 16384)
    calls = {
        "dense factor, 16,384": lambda: mvn_probability(
            cov, upper=upper, engine=Dense(screen=False)
        ),
        "vecchia, two threads": lambda: mvn_probability(
            cov, upper=upper, engine=Vecchia(n_neighbors=16), rtol=None, max_samples=10**8, n_jobs=2
        ),
        "field, 6,045": lambda: SkewNormalField(n_jobs=2).fit(*load_wind(return_X_y=True)),
    }
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    lines = []
    for name, call in calls.items():
        due = time.perf_counter() + 5
        signal.setitimer(signal.ITIMER_REAL, 5)
        with suppress(KeyboardInterrupt):
            call()
        lines.append({"call": name, "seconds to stop": time.perf_counter() - due})
    cov = spatial_problem("orthant", 2**20)[0]
    start = time.perf_counter()
    with suppress(MemoryLimitError):
        mvn_probability(cov, upper=0, engine="dense")
    lines.append(
        {
            "call": "refusing a dense factor of 1,048,576",
            "seconds to stop": time.perf_counter() - start,
        }
    )
    show("After Ctrl-C, and a refusal", lines)


if __name__ == "__main__":
    main(__doc__, start_up, inner_loop, interrupts)

"""Timing, peak memory, tables and R peers, for every benchmark."""

import argparse
import multiprocessing
import os
import resource
import shutil
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

OUTPUT = Path("build") / "benchmarks"


@dataclass
class Run:
    result: object
    seconds: float
    #: Of the whole process, the interpreter and the libraries included.
    peak_mib: float


def timed(work):
    start = time.perf_counter()
    result = work()
    return Run(
        result,
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def measured(work):
    """Run in a child process, which inherits the compiled code and has its own peak memory."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(work()))
    child.start()
    sender.close()
    outcome = receiver.recv()
    child.join()
    return outcome


def median_run(works):
    """The run that took the median time, of several in one child process."""
    runs = measured(lambda: [timed(work) for work in works])
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def alone(work):
    return median_run([work])


def over_seeds(work, count):
    """The results of `work` at so many seeds, on all cores and without warnings."""

    def quietly(seed):
        with warnings.catch_warnings(action="ignore"):
            return work(seed)

    return Parallel(-1)(delayed(quietly)(seed) for seed in range(count))


def peer(name, table, *arguments):
    """Run an R peer of peers.R on one core; None where R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder) / "input.csv", table, delimiter=",")
        command = ["Rscript", Path(__file__).with_name("peers.R"), name, Path(folder) / "input.csv"]
        output = subprocess.check_output(
            [*command, *map(str, arguments)], env=environment, text=True
        )
    last = output.splitlines()[-1].split()
    if last == ["missing"]:
        return None
    seconds, peak_mib, *result = map(float, last)
    return Run(result, seconds, peak_mib)


def show(title, rows):
    table = pd.DataFrame(rows)
    print(
        f"\n{title}\n{table.to_string(index=False, float_format=lambda x: f'{x:.4g}')}", flush=True
    )
    return table


def save(figure, name):
    OUTPUT.mkdir(parents=True, exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=110)
    print(f"saved {OUTPUT / name}")


def main(description, *sections):
    """Run the sections named on the command line, or all. Some take a folder of public data."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}, or a folder")
    words = parser.parse_args().sections
    folder = next((Path(word) for word in words if word not in by_name), None)
    if folder and not folder.is_dir():
        parser.error(f"{folder} is neither a section nor a folder")
    warnings.filterwarnings("ignore", "The fit ended on a bound")
    for name in [word for word in words if word in by_name] or by_name:
        if "folder" not in signature(by_name[name]).parameters:
            by_name[name]()
        elif folder:
            by_name[name](folder)
        else:
            print(f"{name} is left out: it needs the folder of public data")

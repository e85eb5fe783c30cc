import os
import shutil
import subprocess
import sys

from skmvn._core import jit

FILES = {
    "__init__.py": "",
    "_core/__init__.py": "",
    "_core/constants.py": "STEP = 1\n",
    "_core/helper.py": """
from skmvn._core.constants import STEP
from skmvn._core.jit import compiled

@compiled
def helper(x):
    return 10 * x + STEP
""",
    "_core/caller.py": """
from skmvn._core.helper import helper
from skmvn._core.jit import compiled

@compiled
def caller(x):
    return helper(x)
""",
    "_core/unrelated.py": "STEP = 1\n",
}
PROGRAM = "from skmvn._core.caller import caller; print(caller(1), len(caller.stats.cache_hits))"


def test_the_cache_follows_all_that_is_compiled_in(tmp_path):
    (tmp_path / "skmvn/_core").mkdir(parents=True)
    for path, text in FILES.items():
        (tmp_path / "skmvn" / path).write_text(text)
    shutil.copy(jit.__file__, tmp_path / "skmvn/_core")

    def run():
        environment = {**os.environ, "NUMBA_CACHE_DIR": ""}
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert run() == "11 0"
    for name, old, new, expected in [
        ("unrelated.py", "1", "25", "11 1"),
        ("helper.py", "10 * x", "200 * x", "201 0"),
        ("constants.py", "1", "25", "225 0"),
    ]:
        changed = tmp_path / "skmvn/_core" / name
        changed.write_text(changed.read_text().replace(old, new))
        assert run() == expected

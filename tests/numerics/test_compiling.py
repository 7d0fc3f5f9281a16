import errno
import re
from pathlib import Path

import distrecon
from distrecon.numerics.compiling import compiled


def double(x):
    return 2 * x


def test_a_kernel_runs_where_nothing_can_be_written(monkeypatch):
    def read_only(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", read_only)  # by which Numba tries each folder
    kernel = compiled()(double)
    assert (kernel(2), kernel.stats.cache_path) == (4, None)


def test_no_kernel_asks_numba_for_a_cache_by_itself():
    sources = Path(distrecon.__file__).parent.rglob("*.py")
    asking = [path.name for path in sources if re.search(r"cache\s*=\s*True", path.read_text())]
    assert asking == ["compiling.py"]

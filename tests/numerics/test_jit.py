"""The disk cache, tried in new processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

import pymc_corrmh
from pymc_corrmh.numerics import cache
from pymc_corrmh.numerics.jit import kernel

pytestmark = pytest.mark.quick

PACKAGE = Path(pymc_corrmh.__file__).parent
KERNEL = """
from pymc_corrmh.numerics.jit import {decorator}
{imports}

@{decorator}
def {name}():
    return {value}
"""
CALL = """
from pymc_corrmh.outer import outer
print(outer(), sum(outer.stats.cache_hits.values()))
"""


@pytest.fixture
def package(tmp_path):
    """A copy in which the kernel `outer` calls `middle`, which reads a constant."""
    copy = tmp_path / "pymc_corrmh"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "constant.py").write_text("VALUE = 1\n")
    (copy / "unrelated.py").write_text("VALUE = 1\n")
    write_kernel(copy, "middle", "from pymc_corrmh.constant import VALUE", "VALUE + 10", "inlined")
    write_kernel(copy, "outer", "from pymc_corrmh.middle import middle", "middle() + 100")
    return copy


def write_kernel(package, name, imports, value, decorator="kernel"):
    text = KERNEL.format(name=name, imports=imports, value=value, decorator=decorator)
    (package / f"{name}.py").write_text(text)


def run(package, script, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    # -B, because Python's own cache of bytecode trusts a file's time and size.
    command = [sys.executable, "-B", "-c", script]
    environment = inherited | {name: str(value) for name, value in variables.items()}
    result = subprocess.run(
        command, cwd=package.parent, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def edit_keeping_time_and_size(path, old, new):
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.mark.slow
def test_only_an_edit_that_a_kernel_can_see_recompiles_it(package):
    assert run(package, CALL) == "111 0"
    for file, old, new, expected in [
        ("unrelated.py", "1", "2", "111 1"),
        ("constant.py", "1", "2", "112 0"),
        ("middle.py", "10", "20", "122 0"),
        ("outer.py", "100", "200", "222 0"),
    ]:
        edit_keeping_time_and_size(package / file, old, new)
        assert run(package, CALL) == expected, file


def test_an_edit_under_a_running_process_does_not_poison_the_cache(package):
    edit = "import pymc_corrmh.middle; open('pymc_corrmh/constant.py', 'w').write('VALUE = 2')"
    assert run(package, edit + CALL) == "111 0"
    assert run(package, CALL) == "112 0"


def test_a_reload_sees_an_edit(package):
    reload = """
import importlib, sys
open("pymc_corrmh/constant.py", "w").write("VALUE = 2")
for name in "constant", "middle", "outer":
    importlib.reload(sys.modules["pymc_corrmh." + name])
"""
    assert run(package, CALL + reload + CALL).splitlines() == ["111 0", "112 0"]


def test_every_spelling_of_an_import_is_followed(package):
    spellings = [
        "import pymc_corrmh.constant",
        "import math, pymc_corrmh.constant as constant",
        "from pymc_corrmh import constant",
        "from pymc_corrmh import (  # (two)\n    unrelated,\n    constant as c,\n)",
        "from . import constant",
        "from .constant import VALUE",
        "if True:\n    from pymc_corrmh.middle import middle",
    ]
    for i, spelling in enumerate(spellings):
        (package / f"user{i}.py").write_text(spelling)
    script = f"""
from pymc_corrmh.numerics.fingerprint import fingerprint
print(*(fingerprint(f"pymc_corrmh.user{{i}}") for i in range({len(spellings)})))
"""
    before = run(package, script).split()
    edit_keeping_time_and_size(package / "constant.py", "1", "2")
    after = run(package, script).split()
    assert [s for s, old, new in zip(spellings, before, after, strict=True) if old == new] == []


def test_a_named_tuple_from_a_module_that_the_kernel_does_not_import(package):
    (package / "reader.py").write_text(
        "from pymc_corrmh.numerics.jit import kernel\n@kernel\ndef first(x): return x[0].a"
    )
    script = """
from pymc_corrmh import constant, reader
[cls] = [x for name, x in vars(constant).items() if name in ("Old", "New")]
print(reader.first((cls(a=1, b=2),)), sum(reader.first.stats.cache_hits.values()))
"""
    for name, fields, expected in [
        ("Old", "a b", "1 0"),
        ("Old", "a b", "1 1"),
        ("Old", "b a", "1 0"),
        ("New", "b a", "1 0"),
    ]:
        definition = f"import collections\n{name} = collections.namedtuple('{name}', '{fields}')"
        (package / "constant.py").write_text(definition)
        assert run(package, script) == expected


def test_works_where_no_cache_can_be_written(package, tmp_path):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    (package / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    assert run(package, CALL, HOME=home, XDG_CACHE_HOME=home) == "111 0"
    assert run(package, CALL, NUMBA_CACHE_DIR=home) == "111 0"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_and_a_damaged_file_cost_only_time(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert run(package, full + CALL) == "111 0"
    assert not [*(package / "__pycache__").iterdir()]
    assert run(package, CALL) == "111 0"
    [file] = (package / "__pycache__").iterdir()
    content = file.read_bytes()
    for damaged in (content[:-50], content[:500] + bytes(200) + content[700:]):
        file.write_bytes(damaged)
        assert run(package, CALL) == "111 0"
    assert run(package, CALL) == "111 1"


def test_a_cache_that_cannot_be_written_is_still_read(package):
    assert run(package, CALL) == "111 0"
    refuse = """
import pathlib
def refuse(*_, **__): raise PermissionError
pathlib.Path.touch = refuse
"""
    assert run(package, refuse + CALL) == "111 1"


def test_a_read_only_folder_is_tried_once_on_windows(monkeypatch, tmp_path):
    """There `tempfile` takes a refusal for a name that is in use, and tries 2**31 others."""
    refusal = mock.Mock(side_effect=PermissionError)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "folders", lambda: [tmp_path])
        patch.setattr(os, "open", refusal)
        patch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        patch.setattr(tempfile, "TemporaryFile", tempfile.NamedTemporaryFile)
        found = cache.writable_folder()
    assert found is None and refusal.call_count == 1


def test_processes_fill_one_cache_at_once(package):
    """Each saves the kernel for another type, which Numba's own index could mix up."""
    script = """
import numpy as np
from pymc_corrmh.numerics.linalg import dot
for dtype in {}:
    x = np.full((1, 3), 2, dtype)
    assert dot(x, 0, x, 0, 3) == 12
print(sum(dot.stats.cache_hits.values()))
"""
    dtypes = ["float64", "float32", "int64"]
    with ThreadPoolExecutor(len(dtypes)) as pool:
        assert {*pool.map(lambda x: run(package, script.format([x])), dtypes)} == {"0"}
    assert run(package, script.format(dtypes)) == "3"


def test_a_kernel_is_loaded_both_as_a_part_and_by_itself(package):
    imports = "import numpy as np"
    write_kernel(package, "middle", imports, "np.ones(1)")
    write_kernel(package, "outer", "from pymc_corrmh.middle import middle", "middle()[0]")
    script = CALL + "from pymc_corrmh.middle import middle; print(middle())"
    assert run(package, script).split() == ["1.0", "0", "[1.]"]
    assert run(package, script).split() == ["1.0", "1", "[1.]"]


class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray


@kernel
def _new_pair(size):
    return Pair(np.full(size, 1.0), np.full(size, 2.0))


@kernel
def _member(pair):
    same = pair
    return same.second


@kernel
def _latest(pair, count):
    for _ in range(count):
        pair = _new_pair(_member(pair).size)
    return pair.first.sum() + np.full(pair.first.size, 7.0)[0] + pair.second.sum()


@kernel
def _uses_pairs(given):
    kept = _member(_new_pair(100))
    other = np.full(100, 5.0)
    return kept.sum() + other[0], _latest(given, 3), _member(given)


def test_borrowed_tuples_are_neither_freed_early_nor_leaked():
    pair = Pair(np.ones(100), np.ones(100))
    before = [*map(sys.getrefcount, pair)]
    assert _uses_pairs(pair)[:2] == (205.0, 307.0)
    assert _member(pair) is pair.second
    assert [*map(sys.getrefcount, pair)] == before
    _nrt_python.memsys_enable_stats()
    try:
        first = rtsys.get_allocation_stats()
        _uses_pairs(pair)
        last = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert last.mi_alloc - first.mi_alloc == last.mi_free - first.mi_free > 0


def test_ctrl_c_while_machine_code_is_made(package):
    """LLVM then calls back into Python, which drops the KeyboardInterrupt."""
    press = """
import signal
from numba.core.codegen import JITCodeLibrary
from pymc_corrmh.outer import outer
signal.signal(signal.SIGINT, signal.default_int_handler)
def in_the_callback(library, value):
    if value:
        del JITCodeLibrary._compiled
        signal.raise_signal(signal.SIGINT)
outer.part.compile(())
JITCodeLibrary._compiled = property(lambda _: False, in_the_callback)
try:
    outer()
except KeyboardInterrupt:
    print("interrupted")
"""
    assert run(package, press + CALL).split() == ["interrupted", "111", "0"]


def test_works_from_a_zip_file(package, tmp_path):
    archive = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, package.name)
    shutil.rmtree(package)
    assert run(package, CALL, PYTHONPATH=archive) == "111 0"

"""The disk cache, tried in new processes on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_corrmh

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


def test_works_where_no_cache_can_be_written(package, tmp_path):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.touch()
    script = """
import pymc_corrmh
from pymc_corrmh.generators.exact import fill_factors
print(pymc_corrmh.sample_correlation(3, rng=0).shape, fill_factors.stats.cache_path)
"""
    assert run(package, script, HOME=home, XDG_CACHE_HOME=home) == "(3, 3) None"


def test_works_from_a_zip_file(package, tmp_path):
    archive = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, package.name)
    shutil.rmtree(package)
    assert run(package, CALL, PYTHONPATH=archive) == "111 0"

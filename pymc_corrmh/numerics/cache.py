"""Keep the machine code of kernels on disk.

Each file is named by a hash of all that its code depends on, and appears whole or not at all. There
is no index, so any number of processes may fill one folder at once. A file that cannot be read or
written only costs the time of compiling.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs
from typing_extensions import override

from pymc_corrmh.numerics.borrowing import named_tuples
from pymc_corrmh.numerics.fingerprint import fingerprint

unsaved: list[str] = []
"""The kernels that this process has compiled and could not write."""


def folders() -> list[Path]:
    """Where kernels are looked for: in NUMBA_CACHE_DIR, or else in the package and the user's."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "pymc_corrmh")]
    of_user = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [Path(__file__).parents[1] / "__pycache__", Path(of_user, "pymc_corrmh")]


def writable_folder() -> Path | None:
    """The first of `folders` that takes new files."""
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Not by `tempfile`, which on Windows tries name after name in a read-only folder.
            (probe := folder / f"{uuid.uuid4().hex}.tmp").touch(exist_ok=False)
            probe.unlink()
            return folder
    return None


class KernelCache(NullCache):
    """What a Numba dispatcher loads from and saves to. Raises OSError if there is no source."""

    def __init__(self, function: Callable) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._source = function.__module__, function.__qualname__, fingerprint(function.__module__)

    @override
    def load_overload(self, signature: tuple, context: Any) -> Any:
        context.refresh()
        for folder in folders():
            # A damaged pickle can raise nearly anything.
            with suppress(Exception):
                content = (folder / self._file_name(signature, context)).read_bytes()
                digest, pickled = pickle.loads(content)
                if hashlib.sha256(pickled).digest() == digest:
                    return CompileResult._rebuild(context, *pickle.loads(pickled))
        return None

    @override
    def save_overload(self, signature: tuple, entry: Any) -> None:
        if entry.library.has_dynamic_globals:  # Those are addresses, which hold only here.
            return
        pickled = serialize.dumps(entry._reduce())
        content = pickle.dumps((hashlib.sha256(pickled).digest(), pickled))
        if not _write(self._file_name(signature, entry.target_context), content):
            unsaved.append(self._name)

    def _file_name(self, signature: tuple, context: Any) -> str:
        # A kernel can be given named tuples from a module that its own never imports.
        classes = [
            (cls.__module__, cls.__qualname__, cls._fields, fingerprint(cls.__module__))
            for cls in (kind.instance_class for kind in named_tuples(signature))
        ]
        compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = numba.config.BOUNDSCHECK, numba.config.OPT, context.codegen().magic_tuple()
        key = self._source, [*map(str, signature)], classes, compiler, settings
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"


def _write(name: str, content: bytes) -> bool:
    """Make the file appear at once, and return whether that was possible."""
    if (folder := writable_folder()) is None:
        return False
    draft = folder / f"{uuid.uuid4().hex}.tmp"
    try:
        draft.write_bytes(content)
        os.replace(draft, folder / name)
        return True
    except OSError:
        return False
    finally:
        with suppress(OSError):
            draft.unlink()

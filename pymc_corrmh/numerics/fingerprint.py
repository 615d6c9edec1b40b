"""A hash of all the source that a module's compiled code can come from."""

import hashlib
import re
import sys
import uuid
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, NamedTuple

_PACKAGE = __name__.partition(".")[0]
_PACKAGE_PARENT = Path(__file__).parents[__name__.count(".")]

# Parsing whole files would slow every import. A false match only adds a file to the hash.
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
_COMMENT = re.compile("#.*")


class _Source(NamedTuple):
    spec: Any  # a new object after each reload
    digest: bytes
    imports: set[str]


_sources: dict[str, _Source] = {}


def fingerprint(module: str) -> str:
    """Hash `module` and the package's modules that it imports, directly or not.

    Raises OSError if one of them has no source file.
    """
    digests: dict[str, bytes] = {}
    pending = [module]
    while pending:
        if (name := pending.pop()) not in digests:
            source = _source(name)
            digests[name] = source.digest
            pending += source.imports
    return hashlib.sha256(b"".join(digests[name] for name in sorted(digests))).hexdigest()[:16]


def cache_version(module: str) -> int:
    """The fingerprint as a key for PyTensor's cache. Without source, one that is never reused."""
    try:
        return int(fingerprint(module), 16)
    except OSError:
        return uuid.uuid4().int


def _source(name: str) -> _Source:
    """Read once for each load, because a later edit does not change the code in memory."""
    module = sys.modules.get(name)
    spec = getattr(module, "__spec__", None)
    if spec is None or name not in _sources or _sources[name].spec is not spec:
        path = getattr(module, "__file__", None) or _package_file(name)
        if path is None:
            raise FileNotFoundError(f"The module {name} has no source file.")
        content = Path(path).read_bytes()
        parent = name if Path(path).stem == "__init__" else name.rpartition(".")[0]
        imports = _package_imports(content.decode(errors="replace"), parent)
        _sources[name] = _Source(spec, hashlib.sha256(content).digest(), imports)
    return _sources[name]


def _package_imports(text: str, parent: str) -> set[str]:
    names = set()
    for origin, listed in _IMPORT.findall(_COMMENT.sub("", text)):
        entries = [entry.split()[0] for entry in listed.strip("()").split(",") if entry.strip()]
        if origin.startswith(".") and parent:
            origin = resolve_name(origin, parent)
        if not origin:
            names.update(entries)
        for entry in entries if origin else ():
            submodule = f"{origin}.{entry}"
            names.add(submodule if _package_file(submodule) else origin)
    return {name for name in names if _package_file(name)}


def _package_file(name: str) -> Path | None:
    if name.partition(".")[0] != _PACKAGE:
        return None
    stem = _PACKAGE_PARENT.joinpath(*name.split("."))
    return next((p for p in (stem / "__init__.py", stem.with_suffix(".py")) if p.is_file()), None)

"""The decorators that compile kernels, with a disk cache that many processes can share.

numba's own cache keeps an unlocked index per function, so two writers can pair a signature with the wrong
code, and it misses changes to a callee in another file. Here each entry is one file, renamed into place,
whose name is a hash of all that the code depends on. Nothing is shared, so nothing needs a lock.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
import numpy as np
from numba.core import caching, codegen, compiler, registry, serialize
from numba.core.runtime import rtsys

from mpiproj.errors import UnsupportedError
from mpiproj.kernels.folders import trusted_folders
from mpiproj.kernels.linking import connect, links_in
from mpiproj.kernels.notice import while_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # a division by zero gives inf or NaN, and does not raise
    "fastmath": False,  # unless stated, it is inherited from the first caller, and spoils NaN tests and exact sums
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no allocation, and so no reference counts
}

_CHECKSUM_BYTES = hashlib.sha256().digest_size

# Matches both forms in which kernels import one another. Parsing each file would add 50 ms to every run.
_KERNEL_IMPORT = re.compile(r"^from mpiproj\.kernels(?:\.(\w+))? import (\([^)]*\)|[^#\n]*)", re.MULTILINE)


def jit(function: Function) -> Function:
    """Compile on first use. The kernel releases the GIL and may not allocate, which spares it reference counts."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_run  # type: ignore[return-value]
    kernel = numba.njit(function, nogil=True, pipeline_class=_KernelCompiler, **_OPTIONS)
    kernel._cache = _KernelCache(function)
    return kernel


def part(function: Function) -> Function:
    """A function of other kernels, which Python must not call."""
    return numba.njit(function, no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS)


def inline(function: Function) -> Function:
    """A `part` that is copied into its callers: one that is short, or that takes or returns lanes."""
    return numba.njit(
        function, no_cpython_wrapper=True, pipeline_class=_PartCompiler, forceinline=True, **_OPTIONS
    )


def _refuse_to_run(*_: Any) -> None:
    raise UnsupportedError(
        "mpiproj's kernels use vector instructions and cannot run as Python; unset NUMBA_DISABLE_JIT"
    )


def cpu() -> tuple[str, list[str]]:
    """The CPU that kernels are compiled for, and its vector features."""
    _, name, features = registry.cpu_target.target_context.codegen().magic_tuple()
    wanted = ("sse4.2", "avx", "avx2", "fma", "avx512f", "neon", "sve")
    return name, [feature for feature in wanted if f"+{feature}" in features.split(",")]


# The cache


@functools.cache
def cache_folder() -> Path | None:
    """The first usable folder for compiled code, or None if every process has to compile for itself."""
    for folder in trusted_folders():
        # A read-only folder will do if it holds code from this toolchain.
        if os.access(folder, os.W_OK) or any(folder.glob(f"{_toolchain_hash()}-*")):
            return folder
    return None


def _hash(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@functools.cache
def _toolchain_hash() -> str:
    """A hash of the compiler's versions and settings."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return _hash((versions, numba.config.BOUNDSCHECK, numba.config.OPT))[:12]


def _imported_modules(source: str) -> set[str]:
    """The modules of this package that a file's text imports."""
    modules = set()
    for module, names in _KERNEL_IMPORT.findall(source):
        if module:
            modules.add(module)
            continue
        # It imports from the package itself, so the names are modules, each perhaps followed by "as alias".
        for name in names.strip("()").split(","):
            if name.strip():
                modules.add(name.split()[0])
    return modules


@functools.cache
def _source_hash(module: str) -> str:
    """A hash of a file of this package and of those that it imports, so an edit recompiles only its users."""
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    hashes_of_imports = [_source_hash(imported) for imported in sorted(_imported_modules(source))]
    return _hash([source, *hashes_of_imports])


class _KernelCache(caching.NullCache):
    """One kernel's code on disk. Each signature has a file: a checksum, and then its links and code, pickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__.rpartition(".")[2]
        self._name = function.__name__

    def _path(self, signature: Any, target: codegen.Codegen) -> Path | None:
        """The file for these types of arguments on this CPU, or None if there is no cache."""
        folder = cache_folder()
        if folder is None:
            return None
        key = _hash((_source_hash(self._module), str(signature), target.magic_tuple()))[:24]
        return folder / f"{_toolchain_hash()}-{self._module}.{self._name}-{key}"

    def load_overload(self, signature: Any, context: Any) -> compiler.CompileResult | None:
        """The stored code; or None if it is missing or damaged, and numba then compiles it."""
        path = self._path(signature, context.codegen())
        if path is None:
            return None
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum = content[:_CHECKSUM_BYTES]
        pickled = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        # This is all that loading needs; numba's full set-up would double a short job's time.
        rtsys.initialize(context)
        links, code = pickle.loads(pickled)
        for link in links:
            connect(link)
        return compiler.CompileResult._rebuild(context, *code)

    def save_overload(self, signature: Any, result: compiler.CompileResult) -> None:
        """Store compiled code if that is possible. A failure only costs the next process time."""
        path = self._path(signature, result.codegen)
        if path is None or result.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        pickled = serialize.dumps((links_in(result.library), result._reduce()))
        draft = path.with_name(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


# Compiling in less time


class _KernelCompiler(compiler.Compiler):
    """Compiles with the garbage collector off: collecting after numba's passes would take a fifth of the time."""

    def compile_extra(self, function: Callable[..., Any]) -> compiler.CompileResult:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            with while_compiling():
                return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """Code that is only linked into kernels, which optimise it and make the machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _PartCompiler(compiler.Compiler):
    """Makes no machine code. numba would optimise and assemble a part by itself, and again in each caller."""

    def compile_extra(self, function: Callable[..., Any]) -> compiler.CompileResult:
        context = self.state.targetctx
        self.state.library = _UnoptimisedLibrary(context.codegen(), function.__name__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers find a function by its entry point, which must be a builtin of its own. A part has none, so a
        # method of a fresh list stands in. It is never called.
        entry_point = [].clear
        context.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)

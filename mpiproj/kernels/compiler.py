"""The `jit` decorator, with a disk cache that many processes can share.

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

Function = TypeVar("Function", bound=Callable[..., Any])

_DIGEST = hashlib.sha256().digest_size

# Matches both forms in which kernels import one another. Parsing each file would add 50 ms to every run.
_KERNEL_IMPORT = re.compile(r"^from mpiproj\.kernels(?:\.(\w+))? import (\([^)]*\)|[^#\n]*)", re.MULTILINE)


@functools.cache
def cache_folder() -> Path | None:
    """The first usable folder for compiled code, or None if every process has to compile for itself."""
    for folder in trusted_folders():
        if os.access(folder, os.W_OK) or any(folder.glob(f"{_toolchain()}-*")):
            return folder
    return None


def cpu() -> tuple[str, list[str]]:
    """The CPU that kernels are compiled for, and its vector features."""
    _, name, features = registry.cpu_target.target_context.codegen().magic_tuple()
    wanted = ("sse4.2", "avx", "avx2", "fma", "avx512f", "neon", "sve")
    return name, [feature for feature in wanted if f"+{feature}" in features.split(",")]


@functools.cache
def _toolchain() -> str:
    """A hash of the compiler's versions and settings."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return hashlib.sha256(repr((versions, numba.config.BOUNDSCHECK, numba.config.OPT)).encode()).hexdigest()[
        :12
    ]


@functools.cache
def _source_hash(module: str) -> str:
    """A hash of a file of this package and of those that it imports, so an edit recompiles only its users."""
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = set()
    for name, names in _KERNEL_IMPORT.findall(source):
        imported |= (
            {name} if name else {each.split()[0] for each in names.strip("()").split(",") if each.strip()}
        )
    return hashlib.sha256(repr([source, *map(_source_hash, sorted(imported))]).encode()).hexdigest()


class _Cache(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__.rpartition(".")[2], function.__name__

    def _path(self, signature: Any, target: Any) -> Path | None:
        folder, facts = cache_folder(), (_source_hash(self._module), str(signature), target.magic_tuple())
        key = hashlib.sha256(repr(facts).encode()).hexdigest()[:24]
        return folder and folder / f"{_toolchain()}-{self._module}.{self._name}-{key}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        path = self._path(signature, context.codegen())
        try:
            data = path.read_bytes() if path else b""
        except OSError:
            return None
        if hashlib.sha256(data[_DIGEST:]).digest() != data[:_DIGEST]:
            return None
        # This is all that loading needs; numba's full set-up would double a short job's time.
        rtsys.initialize(context)
        return compiler.CompileResult._rebuild(context, *pickle.loads(data[_DIGEST:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is None or result.library.has_dynamic_globals:
            return
        data = serialize.dumps(result._reduce())
        draft = path.with_name(f".{uuid.uuid4().hex}")
        try:
            draft.write_bytes(hashlib.sha256(data).digest() + data)
            draft.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


class _Unoptimised(codegen.JITCodeLibrary):
    """Code that is only linked into kernels, which optimise it and make the machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Collecting the garbage of numba's passes would take a fifth of the time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PartCompiler(compiler.Compiler):
    """numba would optimise and assemble a part once by itself, and again in each function above it."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library, self.state.flags.no_compile = (
            _Unoptimised(context.codegen(), function.__name__),
            True,
        )
        result = super().compile_extra(function)
        key = [].clear  # numba wants a builtin of its own as the entry point
        context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": False,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
"""Unless `fastmath` is stated, a kernel inherits it from its first caller, and loses its NaN tests and exact sums."""


def _refuse(*_: Any) -> None:
    raise UnsupportedError(
        "mpiproj's kernels use vector instructions and cannot run as Python; unset NUMBA_DISABLE_JIT"
    )


def jit(function: Function) -> Function:
    """Compile on first use. The kernel releases the GIL and may not allocate, which spares it reference counts."""
    if numba.config.DISABLE_JIT:
        return _refuse  # type: ignore[return-value]
    kernel = numba.njit(function, nogil=True, pipeline_class=_KernelCompiler, **_OPTIONS)
    kernel._cache = _Cache(function)
    return kernel


def part(function: Function) -> Function:
    """A function of other kernels, which Python must not call."""
    return numba.njit(function, no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS)


def inline(function: Function) -> Function:
    """A `part` that is copied into its callers: one that is short, or that takes or returns lanes."""
    return numba.njit(
        function, no_cpython_wrapper=True, pipeline_class=_PartCompiler, forceinline=True, **_OPTIONS
    )

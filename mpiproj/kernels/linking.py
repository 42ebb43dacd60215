"""Calls from one kernel to the machine code of another.

numba would copy the callee into the caller and optimise it again, which for the steps of the search takes seconds.
A *link* is a call by name instead. The callee is compiled, or loaded from the cache, just as for a call from Python.
"""

import hashlib
import importlib
from typing import Any, NamedTuple

import llvmlite.binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


class Link(NamedTuple):
    """A kernel, for these types of arguments."""

    module: str
    name: str
    argument_types: tuple[Any, ...]

    @property
    def symbol(self) -> str:
        """The name by which callers know it, which is the same in every process."""
        types_hash = hashlib.sha256(str(self.argument_types).encode()).hexdigest()[:16]
        return f"{self.module}.{self.name}.{types_hash}"


_CONNECTED: dict[str, Link] = {}


def connect(link: Link) -> Any:
    """Make a link's code available to its callers, and return the type of its result."""
    kernel = getattr(importlib.import_module(link.module), link.name)
    kernel.compile(link.argument_types)
    compiled = kernel.overloads[link.argument_types]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(link.symbol, address)
    _CONNECTED[link.symbol] = link
    return compiled.signature.return_type


def links_in(library: Any) -> list[Link]:
    """The links that some freshly compiled code calls. A process that loads it must first `connect` them."""
    names = [function.name for function in library._final_module.functions]
    return [_CONNECTED[name] for name in names if name in _CONNECTED]


def linked(kernel: Any) -> Any:
    """A function for kernels that calls this one by a link. Its arguments go by position."""

    @intrinsic
    def call(typing: Any, *given_types: Any) -> Any:
        argument_types = tuple(map(types.unliteral, given_types))
        link = Link(kernel.__module__, kernel.__name__, argument_types)
        result_type = connect(link)

        def codegen(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            convention = context.call_conv
            function_type = convention.get_function_type(result_type, argument_types)
            function = cgutils.get_or_insert_function(builder.module, function_type, link.symbol)
            arguments = cgutils.unpack_tuple(builder, packed[0])
            status, result = convention.call_function(
                builder, function, result_type, argument_types, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):  # as when indices are checked
                convention.return_status_propagate(builder, status)
            return result

        return result_type(types.StarArgTuple(argument_types)), codegen

    return call


@intrinsic
def read_only(typing: Any, array: Any) -> Any:
    """The same array, with the type that a block's chunks have. A link for a writable one would be compiled anew."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[0]

    return array.copy(readonly=True)(array), codegen

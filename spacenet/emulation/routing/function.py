"""Routes by a user's next-hop function, whose answers the controller installs."""

from collections import defaultdict
from dataclasses import replace

from spacenet.emulation.context import RunContext
from spacenet.emulation.routing.router import Router
from spacenet.emulation.scheduler import NetworkState
from spacenet.planning.forwarding import Weights
from spacenet.planning.network import Links
from spacenet.planning.own_routing import NextHopFunction, Tables, load_routing


class FunctionRouter(Router):
    """Shows the function the whole constellation, as `plan` does, so that a corridor changes no answer."""

    title = "the routes of your function"
    keeps_to_plan = times_convergence = False

    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        code = load_routing(context.world)
        assert code is not None
        self._function = NextHopFunction(code, context.world)
        self._asked_s = -1.0
        self._installed: dict[tuple[int, int], Weights] = {}

    def apply(self, network: NetworkState) -> None:
        if network.time_s == self._asked_s:
            return
        self._asked_s = network.time_s
        with self.ending_the_run():
            tables = self._function.tables(network.step, network.time_s, self._links(network))
        wanted = self._among_live(tables, network)
        changes: dict[int, dict[int, Weights]] = defaultdict(dict)
        for node, destination in wanted.keys() | self._installed.keys():
            hops = wanted.get((node, destination), {})
            old_hops = self._installed.get((node, destination), {})
            # A route with no successor serves the packets in flight, until it goes with its draining link.
            is_draining = not hops and all(tuple(sorted((node, hop))) in network.draining for hop in old_hops)
            if hops != old_hops and not is_draining:
                changes[node][destination] = hops
        # The sources change last, so that they send into a path that is ready.
        sources = set(self.context.world.flows.ravel().tolist())
        for node in sorted(changes, key=sources.__contains__):
            self.context.dataplane.set_routes(node, changes[node])
        self._installed = wanted

    def _links(self, network: NetworkState) -> Links:
        """Return the links of the whole constellation in this state."""
        timeline, world = self.context.timeline, self.context.world
        step = network.step
        conditions = replace(timeline.schedule.at(network.time_s), failed=network.failed)
        geometry = world.geometry(step, world.position_km(step), timeline.intended.at(step))
        return world.solve(geometry, conditions, network.ground).links

    def _among_live(self, tables: Tables, network: NetworkState) -> dict[tuple[int, int], Weights]:
        """Return the next hops among the live nodes, by node and destination.

        The corridor holds the function's paths, unless faults injected by hand change them. The run warns
        once if a flow then leaves the corridor.
        """
        live = self.context.selection.specs
        wanted: dict[tuple[int, int], Weights] = {}
        for destination, table in tables.items():
            for node in table.keys() & live.keys():
                hops = {
                    hop: weight
                    for hop, weight in table[node].items()
                    if tuple(sorted((node, hop))) in network.cost
                }
                if hops and destination in live:
                    wanted[node, destination] = hops
        if not self.warnings and any(self._leaves(tables, wanted, *ends) for ends in self._flow_ends()):
            self.warnings.append(
                f"At {network.time_s:g} s your function sent a flow to a node outside the corridor, which "
                "has no host. Give the faults as `events`, or use emulation.nodes=all."
            )
        return wanted

    def _flow_ends(self) -> list[list[int]]:
        flows = self.context.world.flows.tolist()
        return [*flows, *(ends[::-1] for ends in flows)]

    @staticmethod
    def _leaves(
        tables: Tables, wanted: dict[tuple[int, int], Weights], source: int, destination: int
    ) -> bool:
        """Return whether the function sends a flow over any hop that could not be installed."""
        seen, pending = {source}, [source]
        while pending:
            hops = tables[destination].get(node := pending.pop(), {})
            if hops != wanted.get((node, destination), {}):
                return True
            pending += hops.keys() - seen
            seen |= hops.keys()
        return False

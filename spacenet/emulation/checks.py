"""Checks whether this machine can emulate: root, programs and kernel features. Each is tried, not assumed."""

import importlib.util
import logging
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from spacenet.emulation.routing import ROUTERS, router_class
from spacenet.emulation.shaper_choice import wanted_shaper
from spacenet.errors import HostError, missing_program
from spacenet.scenario.experiment import CODEL_DISCIPLINES, Emulation
from spacenet.scenario.schema import Scenario

if TYPE_CHECKING:
    from spacenet.emulation.machines.workers.sites import Site

_log = logging.getLogger(__name__)

_PACKAGES = {"mnexec": "mininet", "ifconfig": "net-tools", "bash": "bash", "mount": "mount"}
_RELAY_CHECKS = ("TAP devices", "relay program")
_SETUP = "Add it to the kernel, or use the Vagrant VM."


class Check(NamedTuple):
    """Names something that emulation needs or can use, and says whether this machine has it."""

    name: str
    lack: str | None
    """This says what is wrong and how to fix it. It is None if nothing is."""
    needed: bool = True


def host_checks(scenario: Scenario | None = None) -> Iterator[Check]:
    """Check what this scenario needs, or with no scenario what any might need."""
    if sys.platform != "linux":
        yield Check("Linux", "Emulation needs Linux. Use the Vagrant VM; `spacenet plan` works anywhere.")
        return
    is_root = os.geteuid() == 0
    yield Check(
        "root", None if is_root else "Emulation needs root. Run it with sudo; `spacenet plan` needs none."
    )
    yield from _program_checks(scenario)
    if is_root and importlib.util.find_spec("mininet"):
        yield from _kernel_checks(scenario)


def limit_checks() -> Iterator[Check]:
    """Check the limits for a corridor like S4's, which must fit, and for all of S4, which need not."""
    from spacenet.emulation.hosting import run_size
    from spacenet.emulation.kernel.limits import limits

    routing = Emulation().routing
    small = limits(run_size(routing, nodes=55, links=110, destinations=55))
    large = limits(run_size(routing, nodes=909, links=1820, destinations=2))
    for for_corridor, for_all in zip(small, large, strict=True):
        limit = for_corridor if for_corridor.needed > for_corridor.available else for_all
        run = (
            "a corridor"
            if limit is for_corridor
            else f"{router_class(routing).protocol} on all 907 satellites"
        )
        lack = (
            f"{run} needs about {limit.needed:,.0f}. {limit.fix}." if limit.needed > limit.available else None
        )
        amount = f"{limit.available:,.0f}" if math.isfinite(limit.available) else "no readable limit on"
        yield Check(f"{amount} {limit.what}", lack, needed=limit is for_corridor)


def require_fit_host(scenario: Scenario, cluster: "Sequence[Site]" = ()) -> str:
    """Check that this host, and every machine of the cluster, can run the scenario. Return the shaper.

    The run's size is not known yet, and may still rule netem out.
    """
    shaper = wanted_shaper(scenario)
    checks = {}
    for check in host_checks(scenario):
        _log.debug("%s: %s", check.name, check.lack or "ok")
        if check.lack and check.needed:
            raise HostError(check.lack)
        checks[check.name] = check
    by_site = {site.name: {check.name: check for check in site.ask(all_checks)} for site in cluster}
    netem_checks = ("netem", *_netem_qdiscs(scenario))
    if shaper == "auto":
        hosts = (checks, *by_site.values())
        has_netem = all(name in host and not host[name].lack for host in hosts for name in netem_checks)
        shaper = "netem" if has_netem else "relay"
    needed = {name for name, check in checks.items() if check.needed} - {*netem_checks, *_RELAY_CHECKS}
    needed |= {*(netem_checks if shaper == "netem" else _RELAY_CHECKS), *["VXLAN"] * (len(by_site) > 1)}
    for name, site_checks in by_site.items():
        if lacks := [check.lack for check in site_checks.values() if check.lack and check.name in needed]:
            raise HostError(f"On {name}: {lacks[0]}")
    return shaper


def all_checks() -> list[Check]:
    return list(host_checks())


def _netem_qdiscs(scenario: Scenario | None) -> list[str]:
    """Return the kernel's qdiscs that the scenario's queues need under netem, or that any might need."""
    return [name for name in CODEL_DISCIPLINES if not scenario or scenario.emulation.queue_discipline == name]


def _program_checks(scenario: Scenario | None) -> Iterator[Check]:
    has_module = importlib.util.find_spec("mininet")
    yield Check(
        "Mininet", None if has_module else "Python's mininet is missing. Install it: pip install mininet"
    )
    programs = dict(_PACKAGES)
    if scenario is None or any(test.protocol == "tcp" for test in scenario.measure.iperf):
        programs["iperf3"] = "iperf3"
    for program, package in programs.items():
        yield _program(program, package)
    routing = (scenario.emulation if scenario else Emulation()).routing
    needed = router_class(routing).host_lacks()
    lacks = dict(needed)
    for protocol in () if scenario else ROUTERS:
        lacks |= router_class(protocol).host_lacks()
    yield from (Check(name, lack, name in needed) for name, lack in lacks.items())
    if scenario is None:
        optional = {
            "ping": "iputils-ping",
            "tcpdump": "tcpdump",
            "traceroute": "traceroute",
            "nft": "nftables",
        }
        for program, package in optional.items():
            yield _program(program, package)._replace(needed=False)


def _program(name: str, package: str) -> Check:
    return Check(name, None if shutil.which(name) else missing_program(name, package))


def _kernel_checks(scenario: Scenario | None) -> Iterator[Check]:
    from spacenet.emulation.dataplane import trials
    from spacenet.emulation.kernel import features

    privileged = "In a container, run it with --privileged."
    isolation = _tried("namespaces", features.try_namespaces, "Namespaces cannot be made", privileged)
    yield isolation
    if isolation.lack:
        return
    yield _tried("htb", trials.htb, "Links need sch_htb and cls_u32", _SETUP)
    yield from _shaper_checks(scenario)
    if scenario is None:
        cause, fix = "The relay cannot run in real time", "Without netem, delays will jitter under load."
        yield _tried("real-time priority", features.try_real_time_priority, cause, fix)._replace(needed=False)
        vxlan = _tried("VXLAN", trials.vxlan, "A cluster needs vxlan, sch_ingress and act_mirred", _SETUP)
        yield vxlan._replace(needed=False)
    if scenario is None or 6 in scenario.emulation.ip_versions:
        lack = "This kernel has no IPv6. Boot it without ipv6.disable, or set emulation.ip to v4."
        yield Check("IPv6", None if features.has_ipv6() else lack, scenario is not None)
    yield from _congestion_checks(scenario)


def _shaper_checks(scenario: Scenario | None) -> Iterator[Check]:
    """Check what netem and the relay need. Only the needs of the one that would be used count as needed."""
    from spacenet.emulation.dataplane import trials

    wanted = wanted_shaper(scenario) if scenario else "auto"
    fix = "Set emulation.shaper to auto or relay."
    netem_checks = [_tried("netem", trials.netem, "This kernel has no netem", fix)]
    for name in () if netem_checks[0].lack else _netem_qdiscs(scenario):
        cause = f"Under netem, {name} must come from the kernel, which has none"
        netem_checks.append(_tried(name, partial(trials.queue, name), cause, fix))
    yield from (check._replace(needed=wanted == "netem") for check in netem_checks)
    # With no scenario, the queues are taken to be the default ones, which need only netem itself.
    lacks_netem = any(check.lack for check in (netem_checks if scenario else netem_checks[:1]))
    uses_relay = wanted == "relay" or (wanted == "auto" and lacks_netem)
    tap = _tried("TAP devices", trials.tap, "The relay needs /dev/net/tun", "Try: sudo modprobe tun")
    yield tap._replace(needed=uses_relay)
    # The check compiles the relay, which a run on netem need not wait for.
    if uses_relay or scenario is None:
        yield _relay_program_check()._replace(needed=uses_relay)


def _relay_program_check() -> Check:
    from spacenet.emulation.dataplane.relay import build

    try:
        build.relay_program()
    except HostError as error:
        return Check("relay program", str(error))
    return Check("relay program", None)


def _congestion_checks(scenario: Scenario | None) -> Iterator[Check]:
    from spacenet.emulation.kernel import features

    tests = scenario.measure.iperf if scenario else ()
    for name in sorted({test.congestion_control for test in tests if test.protocol == "tcp"}):
        lack = f"This kernel has no congestion control {name!r}. Choose another, such as cubic, reno or bbr."
        yield Check(name, None if features.has_congestion_control(name) else lack)


def _tried(name: str, trial: Callable[[], None], cause: str, fix: str) -> Check:
    try:
        trial()
    except OSError as error:
        return Check(name, f"{cause} ({error.strerror}). {fix}")
    return Check(name, None)

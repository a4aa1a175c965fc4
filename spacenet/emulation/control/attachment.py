"""Puts something outside a run behind one of its stations, which then acts as a home router does.

Nothing of the host's is moved or reconfigured. The station gets a device of its own, a macvlan on the named
device or a veth into the named namespace. The kernel removes that with the station, however the run ends, and
with it every address and route that it had.
"""

import contextlib
import json
import os
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Any

from spacenet.emulation.kernel.namespaces import in_network
from spacenet.emulation.nodes.spec import NodeEntry
from spacenet.errors import HostError, InputError, choices, missing_program

SUBNET = IPv4Network("192.168.100.0/24")
GATEWAY, GUEST = SUBNET[1], SUBNET[2]
_STATION_DEVICE, _GUEST_DEVICE = "lan", "spacenet"
_DEVICE_INDEX = 999
"""Below those that the station's links will want."""


class Attachment:
    """A station of a live run, about to get something behind it."""

    def __init__(self, station: NodeEntry, ports: Sequence[int]) -> None:
        """New TCP and UDP connections to `ports` of the station will go to `GUEST`."""
        for program, package in (("ip", "iproute2"), ("nft", "nftables")):
            if not shutil.which(program):
                raise HostError(missing_program(program, package))
        if not station.namespace_files:
            raise InputError(f"{station.host_name} is on another machine. To attach, run without --cluster.")
        self._station, self._ports, self._name = station.namespace_files[0], ports, station.host_name
        lines = map(str.split, Path(station.folder, "hosts").read_text().splitlines())
        self._nodes = {
            name: IPv4Address(one) for one, name, *_ in lines if "." in one and name != "localhost"
        }
        if self._name not in self._nodes:
            raise InputError("Only IPv4 can be attached, and this run has none. Use emulation.ip=dual.")
        self.address = self._nodes[self._name]
        if any(one["ifname"] == _STATION_DEVICE for one in _listed(self._station, "link")):
            raise InputError(f"{self._name} has something attached already. Use another station.")

    def to_device(self, name: str) -> None:
        _check_device(name)
        with self._new_device("link", name, kind=("macvlan", "mode", "bridge")):
            pass

    def to_namespace(self, path: Path) -> None:
        guest = str(path.absolute())
        self._check_namespace(guest)
        with self._new_device(kind=("veth", "peer", "name", _GUEST_DEVICE, "netns", guest)):
            orders = [
                f"address add {GUEST}/{SUBNET.prefixlen} dev {_GUEST_DEVICE}",
                f"link set {_GUEST_DEVICE} up",
            ]
            orders += [f"route add {address} via {GATEWAY}" for address in self._nodes.values()]
            _run(guest, "ip", "-batch", "-", text="\n".join(orders))

    @contextlib.contextmanager
    def _new_device(self, *parent: str, kind: Sequence[str]) -> Iterator[None]:
        """All or nothing."""
        station, device = self._station, _STATION_DEVICE
        place = ("name", device, "index", str(_DEVICE_INDEX), "netns", station)
        with contextlib.ExitStack() as undo:
            _run(None, "ip", "link", "add", *parent, *place, "type", *kind)
            undo.callback(_run, station, "ip", "link", "delete", device)
            _run(station, "ip", "address", "add", f"{GATEWAY}/{SUBNET.prefixlen}", "dev", device)
            _run(station, "ip", "link", "set", device, "up")
            with _entered(station):
                setting = Path("/proc/sys/net/ipv4/ip_forward")
                _run(None, "nft", "-f", "-", text=self._rules(forwards=setting.read_text().strip() == "1"))
                undo.callback(_run, station, "nft", "delete", "table", "ip", "spacenet")
            yield
            with _entered(station):
                setting.write_text("1")
            undo.pop_all()

    def _rules(self, forwards: bool) -> str:
        """The constellation has routes to the station's address alone, so that stands for all behind it."""
        ports = ", ".join(map(str, sorted(set(self._ports))))
        inward = f"ip daddr {self.address} meta l4proto {{ tcp, udp }} th dport {{ {ports} }} dnat to {GUEST}"
        chains = {
            "nat hook prerouting priority -100": inward if ports else "",
            "nat hook postrouting priority 100": f'ip saddr {SUBNET} oifname "to-*" snat to {self.address}',
            "filter hook forward priority 0": "" if forwards else 'iifname "to-*" oifname "to-*" drop',
        }
        blocks = (f"chain {kind.split()[2]} {{\ntype {kind};\n{rule}\n}}\n" for kind, rule in chains.items())
        return f"table ip spacenet {{\n{''.join(blocks)}}}\n"

    def _check_namespace(self, guest: str) -> None:
        try:
            with _entered(guest):
                pass
        except OSError as error:
            raise InputError(
                f"{guest} is not a network namespace ({error.strerror}). Give one like /run/netns/NAME or "
                "/proc/PID/ns/net."
            ) from None
        for own in ("/proc/self/ns/net", "/proc/1/ns/net"):
            with contextlib.suppress(OSError):
                if os.path.samefile(guest, own):
                    raise InputError(f"{guest} is the host's own network. Give a container that has its own.")
        devices = _listed(guest, "address")
        if any(one["ifname"] == _GUEST_DEVICE for one in devices):
            raise InputError(f"{guest} is attached already. It can be behind one station at a time.")
        used = [one["dst"] for one in _listed(guest, "-4", "route", "show", "table", "all")]
        for network in (IPv4Network(one) for one in used if one != "default"):
            if network.overlaps(SUBNET) or any(address in network for address in self._nodes.values()):
                raise InputError(
                    f"{guest} already uses {network}, which has addresses that the run needs. "
                    "Give it another network, or none."
                )


def _check_device(name: str) -> None:
    from scipy.cluster.hierarchy import DisjointSet

    devices = {one["ifname"]: one for one in _listed(None, "-details", "link")}
    if name not in devices:
        raise InputError(f"This host has no device called {name!r}. {choices(name, devices)}")
    # A bridge's port, or the device under a VLAN, carries the route as much as the one that it names.
    stacked = DisjointSet(devices)
    for one in devices.values():
        is_veth = one.get("linkinfo", {}).get("info_kind") == "veth"
        for other in devices.keys() & {one.get("master"), None if is_veth else one.get("link")}:
            stacked.merge(one["ifname"], other)
    if any(stacked.connected(name, one) for one in devices.keys() & _default_route_devices()):
        raise InputError(
            f"{name} carries this host's default route, and is left alone. Use a spare device, such as a USB "
            "Ethernet adapter."
        )
    if devices[name]["link_type"] != "ether":
        raise InputError(f"{name} is not an Ethernet device. Give one that is.")
    if "UP" not in devices[name]["flags"]:
        raise InputError(f"{name} is down. Bring it up first: sudo ip link set {name} up")


def _default_route_devices() -> set[str]:
    """In any table. A VPN often writes its default route as two halves."""
    routes = [
        one for family in ("-4", "-6") for one in _listed(None, family, "route", "show", "table", "all")
    ]
    defaults = [one for one in routes if one["dst"] == "default" or one["dst"].endswith("/1")]
    return {hop["dev"] for one in defaults for hop in one.get("nexthops", [one]) if "dev" in hop}


@contextlib.contextmanager
def _entered(namespace: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if namespace:
            # Not blocking, in case the path is a pipe's.
            stack.callback(os.close, descriptor := os.open(namespace, os.O_RDONLY | os.O_NONBLOCK))
            stack.enter_context(in_network(descriptor))
        yield


def _run(namespace: str | None, *argv: str, text: str = "") -> str:
    with _entered(namespace):
        done = subprocess.run(argv, input=text, capture_output=True, text=True)
    if done.returncode:
        raise HostError(f"Nothing was attached: `{' '.join(argv)}` failed. {done.stderr.strip()}")
    return done.stdout


def _listed(namespace: str | None, *what: str) -> list[dict[str, Any]]:
    return list(json.loads(_run(namespace, "ip", "-json", *what) or "[]"))

"""Puts something outside a run behind one of its stations, which then acts as a home router does.

Nothing of the host's is moved or reconfigured. The station gets a device of its own, a macvlan on the named
device or a veth into the named namespace. The kernel removes that with the station, however the run ends, and
with it every address and route that it had.
"""

import contextlib
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Any

from spacenet.emulation.kernel import network_tools, sysctls
from spacenet.emulation.nodes.spec import NodeEntry
from spacenet.errors import HostError, InputError, choices, missing_program

SUBNET = IPv4Network("192.168.100.0/24")
GATEWAY, GUEST = SUBNET[1], SUBNET[2]
_STATION_DEVICE, _GUEST_DEVICE = "lan", "spacenet"
_DEVICE_INDEX = 999
"""This index is below any that the station's links will want."""


class Attachment:
    """Attaches one device or namespace to a station of a live run."""

    def __init__(self, station: NodeEntry, ports: Sequence[int]) -> None:
        """New TCP and UDP connections to `ports` of the station will go to `GUEST`."""
        for program, package in (("ip", "iproute2"), ("nft", "nftables")):
            if not shutil.which(program):
                raise HostError(missing_program(program, package))
        if not station.namespace_files:
            raise InputError(f"{station.host_name} is on another machine. To attach, run without --cluster.")
        self._station = station.namespace_files[0]
        self._ports = ports
        self._name = station.host_name
        lines = map(str.split, Path(station.folder, "hosts").read_text().splitlines())
        self._nodes = {
            name: IPv4Address(address)
            for address, name, *_ in lines
            if "." in address and name != "localhost"
        }
        if self._name not in self._nodes:
            raise InputError("Only IPv4 can be attached, and this run has none. Use emulation.ip=dual.")
        self.address = self._nodes[self._name]
        if any(device["ifname"] == _STATION_DEVICE for device in _listed(self._station, "link")):
            raise InputError(f"{self._name} has something attached already. Use another station.")

    def to_device(self, name: str) -> None:
        _check_device(name)
        with self._new_device("link", name, kind=("macvlan", "mode", "bridge")):
            pass

    def to_namespace(self, path: Path) -> None:
        guest = str(path.absolute())
        self._check_namespace(guest)
        with self._new_device(kind=("veth", "peer", "name", _GUEST_DEVICE, "netns", guest)):
            commands = [
                f"address add {GUEST}/{SUBNET.prefixlen} dev {_GUEST_DEVICE}",
                f"link set {_GUEST_DEVICE} up",
            ]
            commands += [f"route add {address} via {GATEWAY}" for address in self._nodes.values()]
            _run(guest, "ip", "-batch", "-", text="\n".join(commands))

    @contextlib.contextmanager
    def _new_device(self, *parent: str, kind: Sequence[str]) -> Iterator[None]:
        """Give the station its new device. If this or the block fails, every step is undone."""
        station, device = self._station, _STATION_DEVICE
        place = ("name", device, "index", str(_DEVICE_INDEX), "netns", station)
        with contextlib.ExitStack() as undo:
            _run(None, "ip", "link", "add", *parent, *place, "type", *kind)
            undo.callback(_run, station, "ip", "link", "delete", device)
            _run(station, "ip", "address", "add", f"{GATEWAY}/{SUBNET.prefixlen}", "dev", device)
            _run(station, "ip", "link", "set", device, "up")
            with network_tools.entered(station):
                _run(None, "nft", "-f", "-", text=self._rules(forwards=sysctls.forwards_ipv4()))
                undo.callback(_run, station, "nft", "delete", "table", "ip", "spacenet")
            yield
            with network_tools.entered(station):
                sysctls.start_forwarding_ipv4()
            undo.pop_all()

    def _rules(self, forwards: bool) -> str:
        """Return the NAT rules. The constellation has routes only to the station's own address."""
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
            with network_tools.entered(guest):
                pass
        except OSError as error:
            raise InputError(
                f"{guest} is not a network namespace ({error.strerror}). Give one like /run/netns/NAME or "
                "/proc/PID/ns/net."
            ) from None
        if network_tools.is_host_network(guest):
            raise InputError(f"{guest} is the host's own network. Give a container that has its own.")
        devices = _listed(guest, "address")
        if any(device["ifname"] == _GUEST_DEVICE for device in devices):
            raise InputError(f"{guest} is attached already. It can be behind one station at a time.")
        used = [route["dst"] for route in _listed(guest, "-4", "route", "show", "table", "all")]
        for network in (IPv4Network(prefix) for prefix in used if prefix != "default"):
            if network.overlaps(SUBNET) or any(address in network for address in self._nodes.values()):
                raise InputError(
                    f"{guest} already uses {network}, which has addresses that the run needs. "
                    "Give it another network, or none."
                )


def _check_device(name: str) -> None:
    from scipy.cluster.hierarchy import DisjointSet

    devices = {device["ifname"]: device for device in _listed(None, "-details", "link")}
    if name not in devices:
        raise InputError(f"This host has no device called {name!r}. {choices(name, devices)}")
    # A bridge's port, or the device under a VLAN, carries the route as much as the one that it names.
    stacked = DisjointSet(devices)
    for device in devices.values():
        is_veth = device.get("linkinfo", {}).get("info_kind") == "veth"
        for related in devices.keys() & {device.get("master"), None if is_veth else device.get("link")}:
            stacked.merge(device["ifname"], related)
    if any(stacked.connected(name, uplink) for uplink in devices.keys() & _default_route_devices()):
        raise InputError(
            f"{name} carries this host's default route, and is left alone. Use a spare device, such as a USB "
            "Ethernet adapter."
        )
    if devices[name]["link_type"] != "ether":
        raise InputError(f"{name} is not an Ethernet device. Give one that is.")
    if "UP" not in devices[name]["flags"]:
        raise InputError(f"{name} is down. Bring it up first: sudo ip link set {name} up")


def _default_route_devices() -> set[str]:
    """Return the devices of the default routes in every table. A VPN often writes its route as two halves."""
    routes = [
        route for family in ("-4", "-6") for route in _listed(None, family, "route", "show", "table", "all")
    ]
    defaults = [route for route in routes if route["dst"] == "default" or route["dst"].endswith("/1")]
    return {hop["dev"] for route in defaults for hop in route.get("nexthops", [route]) if "dev" in hop}


def _run(namespace: str | None, *argv: str, text: str = "") -> None:
    with _explained():
        network_tools.run_in(namespace, *argv, text=text)


def _listed(namespace: str | None, *arguments: str) -> list[dict[str, Any]]:
    with _explained():
        return network_tools.ip_json(namespace, *arguments)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except subprocess.CalledProcessError as error:
        command = " ".join(error.cmd)
        raise HostError(f"Nothing was attached: `{command}` failed. {error.stderr.strip()}") from None

"""These keys describe an experiment: `emulation`, `measure` and `events`."""

import contextlib
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from spacenet.readers.files.text import excerpt
from spacenet.readers.section import KeyProblem, Section, as_list
from spacenet.readers.units import PositiveSeconds, Seconds, at_least, parse_duration_s
from spacenet.scenario.network import split_plugin

QueueDiscipline = Literal["drop-tail", "drop-front", "codel", "fq_codel"]
CODEL_DISCIPLINES = ("codel", "fq_codel")
"""These disciplines drop or mark a packet by how long it has waited, before the buffer is full."""
_LARGEST_SEED = 2**53 - 1
"""JavaScript would round a larger number when it read summary.json."""


class Loss(Section):
    """Each packet is lost at random with this probability, in each direction of each link."""

    ground_percent: float = Field(default=0.0, ge=0, le=100)
    isl_percent: float = Field(default=0.0, ge=0, le=100)


def _routing_name(name: str) -> str:
    return name if split_plugin(name) else name.lower()


def _cost_policy(value: object) -> object:
    """Check `cost_updates` with one plain message. Pydantic would give one for each type in the union."""
    if value not in ("needed", "once"):
        with contextlib.suppress(ValueError):
            if parse_duration_s(value) > 0:
                return value
        raise ValueError(f"should be needed, once, or a duration above 0 such as 30s; found {excerpt(value)}")
    return value


class Emulation(Section):
    """These keys say which nodes are emulated, how they route, and how their links are shaped."""

    nodes: Literal["corridor", "all"] = "corridor"
    include: tuple[str, ...] = ()
    routing: Annotated[str, AfterValidator(_routing_name)] = Field(
        default="ospf", examples=["ospf", "isis", "bird", "static"]
    )
    ip: Literal["v4", "v6", "dual"] = "v4"
    cost: Literal["delay", "hops", "score"] = "delay"
    shaper: Literal["auto", "netem", "relay"] = "auto"
    handover: Literal["make-before-break", "break-before-make"] = "make-before-break"
    max_rate_mbps: float | None = Field(default=None, ge=0.01)
    queue_s: PositiveSeconds = Field(default=0.05, alias="queue", le=10)
    queue_bytes: int | None = Field(default=None, ge=590, le=2**31)
    queue_packets: int | None = Field(default=None, ge=1, le=200_000)
    queue_discipline: QueueDiscipline = "drop-tail"
    ecn: bool | None = None
    serialisation: bool = False
    mtu: int = Field(default=1500, ge=576, le=9000)
    loss: Loss = Loss()
    seed: int | None = Field(default=None, ge=0, le=_LARGEST_SEED)
    hello_s: PositiveSeconds = Field(default=1.0, alias="hello", ge=1, le=600, multiple_of=1)
    dead_s: PositiveSeconds | None = Field(default=None, alias="dead")
    retransmit_s: PositiveSeconds = Field(default=2.0, alias="retransmit", ge=2, le=600, multiple_of=1)
    spf_delay_s: Seconds = Field(default=0.0, alias="spf_delay", le=30)
    spf_hold_s: Seconds = Field(default=0.02, alias="spf_hold", le=30)
    cost_updates: Annotated[Literal["needed", "once"] | PositiveSeconds, BeforeValidator(_cost_policy)] = (
        "needed"
    )
    background_routers: bool = True
    workers: int | None = Field(default=None, ge=1, le=256)
    converge_within_s: PositiveSeconds | None = Field(default=None, alias="converge_within")
    plugin_timeout_s: PositiveSeconds = Field(default=10.0, alias="plugin_timeout")

    @property
    def ip_versions(self) -> tuple[int, ...]:
        """Return the IP versions that the nodes are given. Measurements use the first."""
        return {"v4": (4,), "v6": (6,), "dual": (4, 6)}[self.ip]

    @model_validator(mode="after")
    def _mtu_suits_ipv6(self) -> Self:
        if 6 in self.ip_versions and self.mtu < 1280:
            raise KeyProblem(("mtu",), "IPv6 needs 1280 or more. Raise it, or set emulation.ip to v4")
        return self

    @model_validator(mode="after")
    def _dead_after_whole_hellos(self) -> Self:
        """Check that the dead interval is a whole number of hello intervals, as IS-IS requires."""
        if self.dead_s is not None and self.dead_s / self.hello_s not in range(2, 101):
            problem = f"should be 2 to 100 whole hellos of {self.hello_s:g}s, such as {4 * self.hello_s:g}s"
            raise KeyProblem(("dead",), problem)
        return self

    @model_validator(mode="after")
    def _one_size_of_queue(self) -> Self:
        if self.queue_bytes is not None and self.queue_packets is not None:
            raise KeyProblem(("queue_packets",), "a buffer has one size. Remove this key or queue_bytes")
        if self.queue_bytes is not None and self.queue_bytes < self.mtu + 14:
            problem = (
                f"a full-size packet would not fit. Give at least {self.mtu + 14}, or lower emulation.mtu"
            )
            raise KeyProblem(("queue_bytes",), problem)
        return self


class Ping(Section):
    """Ping sends round-trip probes on every flow, for the whole run."""

    interval_s: Annotated[PositiveSeconds, at_least(0.002, unless_stored=True)] = Field(
        default=0.2, alias="interval"
    )


class Iperf(Section):
    """These keys describe one throughput test with iperf3."""

    at_s: Seconds = Field(default=10.0, alias="at")
    duration_s: Annotated[PositiveSeconds, at_least(1, unless_stored=True)] = Field(
        default=10.0, alias="duration", le=86_400
    )
    protocol: Literal["tcp", "udp"] = "tcp"
    direction: Literal["forward", "reverse", "both"] = "forward"
    congestion: str | None = Field(default=None, pattern=r"^[a-z0-9_]{1,15}$")
    rate_mbps: float | None = Field(default=None, gt=0)
    streams: int = Field(default=1, ge=1, le=128)
    flows: tuple[tuple[str, str], ...] | None = None

    @property
    def congestion_control(self) -> str:
        """Return the name of TCP's congestion control, which is CUBIC unless the test names another.

        The host's default is never used: a scenario would then measure different things on two machines.
        """
        return self.congestion or "cubic"

    @model_validator(mode="after")
    def _congestion_is_for_tcp(self) -> Self:
        if self.protocol == "udp" and self.congestion:
            raise KeyProblem(("congestion",), "UDP has no congestion control. Remove it, or use protocol tcp")
        return self


class Measure(Section):
    """These keys say what is measured on the flows."""

    ping: Ping | None = Ping()
    iperf: tuple[Iperf, ...] = (Iperf(),)

    @field_validator("iperf", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return () if value is None else as_list(value)


_KEYS_OF_EVENT = {
    "fail": ({"fail"}, {"for", "silent"}),
    "weather": ({"weather"}, {"for", "loss_db", "rain_mm_h", "rain_height_km"}),
    "run": ({"run", "on"}, set[str]()),
}
"""For each kind of event, this holds the keys that the event needs and the keys that it may have."""


class Event(Section):
    """An event is a fault, a spell of bad weather or a command, at a given time in the run."""

    at_s: Seconds = Field(alias="at")
    for_s: PositiveSeconds | None = Field(default=None, alias="for")
    fail: str | None = None
    silent: bool | None = None
    weather: str | None = None
    loss_db: float | None = Field(default=None, ge=0, le=300)
    rain_mm_h: float | None = Field(default=None, ge=0, le=500)
    rain_height_km: float | None = Field(default=None, gt=0, le=20)
    on: str | None = None
    run: str | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = set(self.model_dump(by_alias=True, exclude_none=True)) - {"at"}
        kinds = given & set(_KEYS_OF_EVENT)
        if len(kinds) != 1:
            raise ValueError("an event has exactly one of the keys fail, weather and run")
        kind = kinds.pop()
        needed, optional = _KEYS_OF_EVENT[kind]
        if missing := needed - given:
            raise ValueError(f"a `{kind}` event also needs `{missing.pop()}`")
        if extra := sorted(given - needed - optional):
            valid = ", ".join(["at", *sorted(needed | optional)])
            raise KeyProblem((extra[0],), f"not a key of a `{kind}` event. Valid choices: {valid}")
        if kind == "weather" and (self.loss_db is None) == (self.rain_mm_h is None):
            raise ValueError("a `weather` event also needs `loss_db` or `rain_mm_h`, and only one of them")
        if self.rain_height_km and self.rain_mm_h is None:
            raise KeyProblem(("rain_height_km",), "this key goes with `rain_mm_h`. Remove it")
        return self

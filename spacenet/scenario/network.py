"""These keys decide which links exist: `topology`, `ground`, `links` and `radio`."""

from typing import Any, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_validator

from spacenet.readers.section import KeyProblem, Section
from spacenet.readers.units import PositiveSeconds, Seconds


class Weights(Section):
    """These are the weights w1 and w2 of the DoTD paper's Eq. 13.

    The remainder, 1 - w1 - w2, is the reward for keeping an existing link.
    """

    capacity: float = Field(default=0.4, ge=0, le=1)
    latency: float = Field(default=0.4, ge=0, le=1)

    @model_validator(mode="after")
    def _at_most_one(self) -> Self:
        if self.capacity + self.latency > 1 + 1e-12:
            raise ValueError("capacity + latency must be at most 1; the rest is the weight of churn")
        return self


class Topology(Section):
    """These keys say how the inter-satellite links are chosen."""

    algorithm: str = "dotd"
    path: str | None = None
    ports: int = Field(default=4, ge=1, le=64)
    interval_s: PositiveSeconds = Field(default=600.0, alias="interval")
    horizon_s: Seconds = Field(default=600.0, alias="horizon")
    slot_s: PositiveSeconds = Field(default=10.0, alias="slot")
    max_range_km: float = Field(default=7000.0, gt=0)
    acquisition_s: Seconds = Field(default=0.0, alias="acquisition")
    max_slew_deg_per_s: float | None = Field(default=None, gt=0)
    weights: Weights = Weights()
    favour_flows: bool = False

    @field_validator("ports", mode="wrap")
    @classmethod
    def _hint_at_none(cls, value: object, check: ValidatorFunctionWrapHandler) -> object:
        if value in (0, "0"):
            raise ValueError(
                "should be greater than or equal to 1. For no links in orbit, set topology.algorithm: none"
            )
        return check(value)


def split_plugin(algorithm: str) -> tuple[str, str] | None:
    """Return the file and the function of `file.py:function`, or None if the text has another form."""
    file, _, function = algorithm.rpartition(":")
    return (file, function) if file.endswith(".py") and function else None


class Ground(Section):
    """These keys say which satellites a station can use, and which of them it picks."""

    min_elevation_deg: float = Field(default=25.0, ge=-90, le=90)
    max_range_km: float | None = Field(default=None, gt=0)
    selection: Literal["nearest", "longest", "route"] = "nearest"
    gateway_antennas: int = Field(default=8, ge=1, le=1000)
    fibre_stretch: float = Field(default=1.98, ge=1, le=10)
    """Fibre takes this many times as long as light in a vacuum along the great circle. Glass accounts
    for a factor of 1.47. The rest stands for the cable's detours, and is from a fit to Starlink.
    """
    fibre_mbps: float = Field(default=10_000.0, ge=0.01, le=100_000)


LinkKind = Literal["isl", "ground"]
LINK_KINDS: tuple[LinkKind, ...] = ("isl", "ground")

# These are the figures for Starlink's lasers, as SpaceX is reported to have given them at SPIE Photonics West
# 2024.
_LASER = {"rate_mbps": 100_000.0, "range_km": 5400.0}


class LinkSpec(Section):
    """These keys choose the model of one kind of link."""

    model: str = "radio"
    rate_mbps: float | None = Field(default=None, gt=0)
    range_km: float | None = Field(default=None, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, value: Any) -> Any:
        value = {"model": value} if isinstance(value, str) else value
        if not (isinstance(value, dict) and str(value.get("model")).lower() in ("laser", "radio")):
            return value
        given = {key: setting for key, setting in value.items() if setting is not None}
        given["model"] = value["model"].lower()
        return _LASER | given if given["model"] == "laser" else given

    @model_validator(mode="after")
    def _only_for_a_laser(self) -> Self:
        for key in _LASER:
            if self.model != "laser" and getattr(self, key) is not None:
                raise KeyProblem((key,), "only a laser has this key. Remove it, or add `model: laser`")
        return self


class LinkSpecs(Section):
    """These keys choose the link models between satellites and to the ground."""

    isl: LinkSpec = LinkSpec()
    ground: LinkSpec = LinkSpec()

    def of(self, kind: LinkKind) -> LinkSpec:
        return self.isl if kind == "isl" else self.ground


class Radio(Section):
    """These are the radio parameters of the DoTD paper's Table I.

    The transmit power and the noise temperature are additions, since the paper does not give them.
    """

    frequency_ghz: float = Field(default=12.2, gt=0)
    bandwidth_mhz: float = Field(default=100.0, gt=0)
    polarisation_loss_db: float = Field(default=4.5, ge=0, le=300)
    polarisation_tilt_deg: float = Field(default=45.0, ge=0, le=90)
    misalignment_loss_db: float = Field(default=0.5, ge=0, le=300)
    station_gain_dbi: float = Field(default=33.2, ge=-100, le=200)
    satellite_gain_dbi: float = Field(default=40.0, ge=-100, le=200)
    transmit_power_w: float = Field(default=10.0, gt=0)
    noise_temperature_k: float = Field(default=290.0, gt=0)

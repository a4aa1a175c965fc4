"""These classes describe a ground station, at rest or on a track.

They are part of the schema. They are here because the readers of station files return them, and may not
import `spacenet.scenario`.
"""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from spacenet.readers.coordinates import parse_latitude_deg, parse_longitude_deg
from spacenet.readers.section import KeyProblem, Section
from spacenet.readers.units import Seconds

LOWEST_M, HIGHEST_M = -500, 20_000
FASTEST_KMH = 10_000
"""This is about three times the speed of the fastest aircraft."""

_Role = Literal["terminal", "pop", "relay"]
ROLES: tuple[str, ...] = get_args(_Role)

_Latitude = Annotated[
    float,
    BeforeValidator(parse_latitude_deg),
    WithJsonSchema({"type": ["number", "string"], "minimum": -90, "maximum": 90}),
]
_Longitude = Annotated[
    float,
    BeforeValidator(parse_longitude_deg),
    WithJsonSchema({"type": ["number", "string"], "minimum": -180, "maximum": 360}),
]


class Waypoint(Section):
    """A waypoint is one end of a great-circle track."""

    lat_deg: _Latitude = Field(alias="lat")
    lon_deg: _Longitude = Field(alias="lon")


class Track(Section):
    """A track moves a station through the points of a file, or along a great circle at a steady speed."""

    file: str | None = None
    origin: Waypoint | None = Field(default=None, alias="from")
    destination: Waypoint | None = Field(default=None, alias="to")
    speed_kmh: float | None = Field(default=None, gt=0, le=FASTEST_KMH)
    elevation_m: float | None = Field(default=None, ge=LOWEST_M, le=HIGHEST_M)
    under_way_s: Seconds | None = Field(default=None, alias="under_way")

    @model_validator(mode="before")
    @classmethod
    def _expand_short_form(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        circle = {"from": self.origin, "to": self.destination, "speed_kmh": self.speed_kmh}
        for key, value in circle.items():
            if self.file and value is not None:
                raise KeyProblem((key,), "a track is a `file` or a great circle, not both. Remove one")
            if not self.file and value is None:
                raise KeyProblem((key,), "a track needs a `file`, or else `from`, `to` and `speed_kmh`")
        return self


class Station(Section):
    """A station has a fixed place on the WGS-84 ellipsoid, or follows a track over it."""

    lat_deg: _Latitude | None = Field(default=None, alias="lat")
    lon_deg: _Longitude | None = Field(default=None, alias="lon")
    elevation_m: float = Field(default=0.0, ge=LOWEST_M, le=HIGHEST_M)
    min_elevation_deg: float | None = Field(default=None, ge=-90, le=90)
    role: _Role | None = None
    antennas: int | None = Field(default=None, ge=1, le=1000)
    trace: str | None = None
    track: Track | None = None

    @property
    def place(self) -> tuple[float, float, float]:
        """Return the latitude and longitude in degrees and the elevation in metres of a fixed station."""
        assert self.lat_deg is not None
        assert self.lon_deg is not None
        return self.lat_deg, self.lon_deg, self.elevation_m

    @model_validator(mode="after")
    def _place_or_track(self) -> Self:
        for key, value in (("lat", self.lat_deg), ("lon", self.lon_deg)):
            if value is None and not self.track:
                raise KeyProblem((key,), "this is required, and missing")
            if value is not None and self.track:
                raise KeyProblem((key,), "the `track` says where this station is. Remove one or the other")
        return self

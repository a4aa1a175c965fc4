"""Ground stations."""

from pydantic import Field

from spacenet.scenario.section import Section


class Station(Section):
    lat_deg: float = Field(alias="lat", ge=-90, le=90)
    lon_deg: float = Field(alias="lon", ge=-180, le=360)
    elevation_m: float = Field(default=0.0, ge=-500, le=20_000)

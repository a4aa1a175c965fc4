"""The scenario that the tests of the output share: two stations under one equatorial ring of satellites."""

RING = {
    "constellation": {"shells": [{"satellites": 12, "planes": 1, "altitude_km": 2000, "inclination_deg": 0}]},
    "stations": {"West": {"lat": 0, "lon": 0}, "East": {"lat": 0, "lon": 90}},
    "topology": {"ports": 2, "horizon": "0s"},
    "ground": {"min_elevation_deg": 10},
    "duration": "10s",
    "measure": {"iperf": None},
    "emulation": {"max_rate_mbps": 10},
}

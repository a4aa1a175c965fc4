# An airliner from London to New York is in mid-Atlantic. Its point of presence (PoP) stays in London,
# whichever gateway its traffic comes down to.
# The gateways are at towns that have a real one, according to the community's map that
# docs/guides/starlink.md credits. For a full list, add --set gateways=FILE.
# For the whole flight: spacenet plan starlink-flight --duration 6h --set step=15s \
#   --set stations.plane.track.under_way=0s --set measure.ping.interval=1s
start: 2024-12-18T12:00:12Z
duration: 2min
constellation: starlink-4408
stations:
  plane:
    role: terminal
    track: {from: [51.47, -0.45], to: [40.64, -73.78], speed_kmh: 900, elevation_m: 11000, under_way: 2h30m}
  london: {lat: 51.51, lon: -0.13, role: pop}
gateways:
  chalfont: {lat: 51.6, lon: -0.6}
  goonhilly: {lat: 50.0, lon: -5.2}
  ballinspittle: {lat: 51.6, lon: -8.6}
  st-johns: {lat: 47.6, lon: -52.7}
  halifax: {lat: 44.6, lon: -63.6}
  litchfield: {lat: 41.7, lon: -73.2}
access: {profile: starlink, seed: 0}    # fitted to a fixed dish; not compared with a real flight
topology: {algorithm: plus-grid}
links: {isl: laser}
measure:
  ping: {interval: 20ms}
  iperf: []

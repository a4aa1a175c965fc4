# A dish downloads across Starlink's 15 s slots: for a minute with CUBIC, then for a minute with BBR.
# The gateways are at towns that have a real one, according to the community's map that
# docs/guides/starlink.md credits. For a full list, add --set gateways=FILE.
start: 2024-12-18T18:00:00Z
duration: 135s
constellation: starlink-4408
stations:
  dish: {lat: 48.43, lon: -123.37, role: terminal}
  seattle: {lat: 47.61, lon: -122.33, role: pop}
gateways:
  bellingham: {lat: 48.8, lon: -122.5}
  kalama: {lat: 46.0, lon: -122.8}
  colburn: {lat: 48.4, lon: -116.5}
access:
  profile: starlink
  down_mbps: 150                # so that the link, not a laptop's CPU, sets the limit; the profile has 412
topology: {algorithm: none}
measure:
  ping: {interval: 50ms}
  iperf:
    - {at: 5s, duration: 60s, congestion: cubic, direction: reverse}
    - {at: 70s, duration: 60s, congestion: bbr, direction: reverse}

# A Starlink dish in Victoria, Canada, pings its point of presence in Seattle.
# The gateways are at towns that have a real one, according to the community's map that
# docs/guides/starlink.md credits. For a full list, add --set gateways=FILE.
start: 2024-12-18T18:00:00Z
duration: 2min
constellation: starlink-4408    # synthetic; --elements FILE flies real satellites instead
stations:
  dish: {lat: 48.43, lon: -123.37, role: terminal}
  seattle: {lat: 47.61, lon: -122.33, role: pop}
gateways:
  bellingham: {lat: 48.8, lon: -122.5}
  kalama: {lat: 46.0, lon: -122.8}
  colburn: {lat: 48.4, lon: -116.5}
access: {profile: starlink, seed: 0}
topology: {algorithm: none}     # the dish is so near its gateways that no laser is used
measure:
  ping: {interval: 20ms}
  iperf: []

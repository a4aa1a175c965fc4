# A OneWeb terminal in Ames, Iowa, pings Ashburn, Virginia. With no inter-satellite links, each satellite
# only relays between the terminal and a gateway (a bent pipe).
# The gateways are at towns that have a real one, according to the list that docs/guides/starlink.md credits.
# For a full list, add --set gateways=FILE.
start: 2024-12-06T02:30:00Z
duration: 2min
constellation: oneweb
stations:
  dish: {lat: 42.03, lon: -93.62, role: terminal}
  ashburn: {lat: 39.04, lon: -77.49, role: pop}
gateways:
  southbury: {lat: 41.5, lon: -73.2}
  clewiston: {lat: 26.8, lon: -80.9}
  santa-paula: {lat: 34.4, lon: -119.1}
access: {profile: oneweb, seed: 0}
topology: {algorithm: none}
measure:
  ping: {interval: 20ms}
  iperf: []

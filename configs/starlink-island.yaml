# A dish in the Seychelles is over 5,000 km from any gateway. Lasers carry its traffic to a gateway, and fibre
# carries it on to Frankfurt.
# The gateways are at towns that have a real one, according to the community's map that
# docs/guides/starlink.md credits. For a full list, add --set gateways=FILE.
start: 2024-08-12T19:00:00Z
duration: 2min
constellation: starlink-4408
stations:
  dish: {lat: -4.62, lon: 55.45, role: terminal}
  frankfurt: {lat: 50.11, lon: 8.68, role: pop}
gateways:
  lekki: {lat: 6.5, lon: 3.6}
  ikire: {lat: 7.4, lon: 4.2}
  muallim: {lat: 40.8, lon: 29.5}
  marsala: {lat: 37.8, lon: 12.4}
access: {profile: starlink, seed: 0}
topology: {algorithm: plus-grid}
links: {isl: laser}
measure:
  ping: {interval: 20ms}
  iperf: []

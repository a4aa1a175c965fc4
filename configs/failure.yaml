# Faults and weather hit the path from New York to San Francisco. OSPF is told nothing in advance:
# events.jsonl records how long OSPF took to route around each fault.
start: 2024-06-10T08:23:00Z
duration: 50s
constellation: starlink-907
stations:
  new-york: {lat: 40.730610, lon: -73.935242}
  san-francisco: {lat: 37.773972, lon: -122.431297}
measure:
  ping: {interval: 50ms}
  iperf: null
events:
  - {at: 5s, fail: 368, for: 8s}                    # a satellite on the path: its neighbours lose the carrier
  - {at: 8s, on: new-york, run: traceroute -q 1 san-francisco}
  - {at: 18s, fail: "282:685", for: 10s, silent: true}   # a link: only the 4 s dead timer finds this one
  - {at: 34s, weather: new-york, loss_db: 12, for: 10s}  # heavy rain lowers the ground link's rate

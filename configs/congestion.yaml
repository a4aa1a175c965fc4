# This compares CUBIC with BBR across handovers. Links are duplex and symmetric, so with one algorithm in each
# direction, both meet the same paths at the same moments, and neither takes capacity from the other.
start: 2024-06-10T08:23:00Z
duration: 2min
constellation: starlink-907
stations:
  new-york: {lat: 40.730610, lon: -73.935242}
  san-francisco: {lat: 37.773972, lon: -122.431297}
topology: {interval: 1min}
emulation:
  max_rate_mbps: 100              # so that the links, not a laptop's CPU, set the limit
  handover: make-before-break     # try break-before-make
measure:
  iperf:
    - {at: 5s, duration: 110s, congestion: cubic, direction: forward}
    - {at: 5s, duration: 110s, congestion: bbr, direction: reverse}

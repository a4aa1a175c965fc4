# This is for `compare --routing`. Traffic from New York to Miami meets a handover and two faults, and the
# routers get no warning of any of them.
start: 2024-06-10T08:23:50Z
duration: 32s
constellation: starlink-907
stations:
  new-york: {lat: 40.730610, lon: -73.935242}
  miami: {lat: 25.761681, lon: -80.191788}
emulation:
  handover: break-before-make
measure:
  ping: {interval: 10ms}
  iperf: null
events:
  - {at: 11s, fail: 653, for: 7s}            # a satellite on the path: its neighbours lose the carrier
  - {at: 25s, fail: "262:653", silent: true}   # a link: only the protocol's timers can find this one

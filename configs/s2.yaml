# Scenario S2 of the DoTD paper (Table II): Miami to Calgary.
start: 2024-06-10T08:23:00Z
duration: 2min
constellation: starlink-907   # synthetic; --elements FILE flies real satellites instead
stations:
  miami: {lat: 25.761681, lon: -80.191788}
  calgary: {lat: 51.049999, lon: -114.066666}
topology:
  algorithm: dotd
  interval: 1min              # choose the links again every minute,
  horizon: 10min              # looking ten minutes ahead
emulation:
  max_rate_mbps: 400          # a laptop carries this with ease; null gives the link budget's 1,000 or so

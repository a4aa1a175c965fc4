# Scenario S4 of the DoTD paper (Table II): New York to San Francisco.
start: 2024-06-10T08:23:00Z
duration: 2min
constellation: starlink-907   # synthetic; --elements FILE flies real satellites instead
stations:
  new-york: {lat: 40.730610, lon: -73.935242}
  san-francisco: {lat: 37.773972, lon: -122.431297}
topology:
  algorithm: dotd
  interval: 1min              # choose the links again every minute,
  horizon: 10min              # looking ten minutes ahead
emulation:
  max_rate_mbps: 400          # a laptop carries this with ease; null gives the link budget's 1,000 or so

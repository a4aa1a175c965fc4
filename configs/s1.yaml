# Scenario S1 of the DoTD paper (Table II): Sydney to Darwin.
start: 2024-06-10T08:23:00Z
duration: 2min
constellation: starlink-907   # synthetic; --elements FILE flies real satellites instead
stations:
  sydney: {lat: -33.865143, lon: 151.209900}
  darwin: {lat: -12.46, lon: 130.84}
topology:
  algorithm: dotd
  interval: 1min              # choose the links again every minute,
  horizon: 10min              # looking ten minutes ahead
emulation:
  max_rate_mbps: 400          # a laptop carries this with ease; null gives the link budget's 1,000 or so

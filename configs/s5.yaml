# Scenario S5 of the DoTD paper (Table II): Phnom Penh to Kathmandu.
start: 2024-06-10T08:23:00Z
duration: 2min
constellation: starlink-907   # synthetic; --elements FILE flies real satellites instead
stations:
  phnom-penh: {lat: 11.562108, lon: 104.888535}
  kathmandu: {lat: 27.700769, lon: 85.300140}
topology:
  algorithm: dotd
  interval: 1min              # choose the links again every minute,
  horizon: 10min              # looking ten minutes ahead
emulation:
  max_rate_mbps: 400          # a laptop carries this with ease; null gives the link budget's 1,000 or so

# This repeats the three experiments of the DoTD paper on its scenarios S1 to S5. See docs/reference/paper.md.
#   spacenet compare configs/paper.yaml
start: 2024-06-10T08:23:00Z
duration: 2h40min             # until 11:03
step: 10s
constellation: starlink-907   # synthetic; --elements FILE flies the paper's own satellites instead
stations:
  sydney: {lat: -33.865143, lon: 151.209900}
  darwin: {lat: -12.46, lon: 130.84}
  miami: {lat: 25.761681, lon: -80.191788}
  calgary: {lat: 51.049999, lon: -114.066666}
  new-york: {lat: 40.730610, lon: -73.935242}
  san-francisco: {lat: 37.773972, lon: -122.431297}
  phnom-penh: {lat: 11.562108, lon: 104.888535}
  kathmandu: {lat: 27.700769, lon: 85.300140}
flows:
  - [sydney, darwin]            # S1
  - [miami, calgary]            # S2
  - [new-york, miami]           # S3
  - [new-york, san-francisco]   # S4
  - [phnom-penh, kathmandu]     # S5
topology:
  interval: 10min
  horizon: 10min

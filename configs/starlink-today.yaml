# This joins London to Tokyo through 907 of today's Starlink satellites.
# It needs the network once, and the download is then cached.
start: now
constellation: {elements: "celestrak:starlink", select: {count: 907, seed: 1}}
stations: [London, Tokyo]
topology:
  interval: 1min

# 907 of today's Starlinks, from London to Tokyo. Needs the network once; the download is then cached.
start: now
constellation: {elements: "celestrak:starlink", select: {count: 907, seed: 1}}
stations: [London, Tokyo]
topology:
  interval: 1min

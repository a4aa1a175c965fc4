# This models a fixed Starlink dish with a clear sky, in late 2024.
# docs/guides/starlink.md explains each key, and names the traces.
# "Fitted" is what `spacenet calibrate` gave for the first half of the Victoria trace.

slot: 15s                     # Every dish is reassigned at seconds 12, 27, 42 and 57 of each UTC minute,
slot_offset: 12s              # as the Victoria and Seychelles traces both show.
elevation_power: 1.5          # This gives a median elevation of 58° in Louvain, where 60° was measured.
keep_share: 0.2               # The satellite then changes at 79% of slot boundaries there; 78% was measured.
landing: nearest              # `quickest` would give far lower delays than the Seychelles trace has.

down_mbps: 412                # These two are the median and the spread of the 15 s means
down_sigma: 0.115             # in LeoCC's five UDP sessions.
up_mbps: 17.8                 # These two are the median and the spread of each second's UDP upload
up_sigma: 0.54                # in Osnabrück, while the car stood still.

fixed_ms: 5.23                # Fitted.
level_ms: 2.9                 # Fitted.
detour_share: 0.048           # Fitted.
detour_ms: 37.2               # Fitted.
detour_sigma: 0.53            # This is the spread of the eight detours in the trace's first half.

frame_ms: 1.3333              # The downlink has 750 frames a second (Humphreys and others).
gap_ms: 10.2                  # Fitted.
gap_sigma: 0.374              # Fitted.
hold_lead_ms: 40              # The Victoria trace's delay spikes begin this long before a slot boundary.
hold_ms: 82.9                 # Fitted.
hold_sigma: 0.34              # This is the spread of the spikes in the trace's first half.
stalls_per_s: 0.087           # Fitted.
stall_ms: 47.1                # Fitted.
stall_sigma: 0.5              # Assumed. The two keys above were fitted with it.

rain: measured                # This follows WetLinks' median download rate in rain, which falls far more
                              # than ITU's loss explains.

queue: 100ms                  # Assumed: no trace here shows the size. It is longer than a typical hold.
queue_discipline: drop-front  # Garcia, Sundberg and Brunstrom, arXiv 2605.27717.

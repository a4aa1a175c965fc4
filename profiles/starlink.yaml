# A fixed Starlink dish with a clear sky, in late 2024. docs/guides/starlink.md explains each key, and names the traces.
# "Fitted" is what `spacenet calibrate` gave for the first half of the Victoria trace.

slot: 15s                     # Every dish is reassigned at seconds 12, 27, 42 and 57 of each UTC minute,
slot_offset: 12s              # as the Victoria and Seychelles traces both show.
elevation_power: 1.5          # Gives a median elevation of 58° in Louvain, where 60° was measured.
keep_share: 0.2               # The satellite then changes at 79% of boundaries there, against 78%.
landing: nearest              # The quickest whole path is far quicker than the Seychelles trace.

down_mbps: 412                # The median and the spread of the 15 s means in LeoCC's five UDP sessions.
down_sigma: 0.115
up_mbps: 17.8                 # Those of each second's UDP upload in Osnabrück, while the car stood still.
up_sigma: 0.54

fixed_ms: 5.23                # Fitted.
level_ms: 2.9                 # Fitted.
detour_share: 0.048           # Fitted.
detour_ms: 37.2               # Fitted.
detour_sigma: 0.53            # The spread of the eight detours in that half.

frame_ms: 1.3333              # The downlink has 750 frames a second (Humphreys and others).
gap_ms: 10.2                  # Fitted.
gap_sigma: 0.374              # Fitted.
hold_lead_ms: 40              # Where the Victoria trace's spikes begin.
hold_ms: 82.9                 # Fitted.
hold_sigma: 0.34              # The spread of the spikes in that half.
stalls_per_s: 0.087           # Fitted.
stall_ms: 47.1                # Fitted.
stall_sigma: 0.5              # Assumed. The two keys above were fitted with it.

rain: measured                # WetLinks' median download in rain, which falls far more than ITU's loss explains.

queue: 100ms                  # Assumed: no trace here shows the size. It outlasts a typical hold.
queue_discipline: drop-front  # Garcia, Sundberg and Brunstrom, arXiv 2605.27717.

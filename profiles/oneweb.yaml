# This models a fixed OneWeb terminal. It has no slots, and needs `topology.algorithm: none`.
# See docs/guides/starlink.md.
# "Fitted" is what `spacenet calibrate` gave for the first half of the Ames trace. The fitted steps in delay
# from one slot to the next are left out, since OneWeb has no slots: that trace's two levels last for minutes.

down_mbps: 450      # This is the rate of a whole beam (kusat.com/OneWeb/Resources).
up_mbps: 25         # This is the rate of one of the beam's six return carriers (same source).
                    # Both rates are upper bounds, and not measured. Set those of your subscription.

fixed_ms: 22.35     # This is the fitted 21.72, plus the mean level of 0.63.
gap_ms: 1.76        # Fitted.
stalls_per_s: 2.74  # Fitted.
stall_ms: 35.8      # Fitted.
stall_sigma: 0.6    # Assumed. The two keys above were fitted with it.

# A fixed OneWeb terminal. It has no slots, and needs `topology.algorithm: none`. See docs/guides/starlink.md.
# "Fitted" is what `spacenet calibrate` gave for the first half of the Ames trace. The fit's steps from one
# slot to the next are left out, since OneWeb has none: that trace's two levels last for minutes.

down_mbps: 450      # A whole beam, and one of its six return carriers (kusat.com/OneWeb/Resources).
up_mbps: 25         # Both are upper bounds, and not measured. Set those of your subscription.

fixed_ms: 22.35     # Fitted: 21.72, and the mean level of 0.63.
gap_ms: 1.76        # Fitted.
stalls_per_s: 2.74  # Fitted.
stall_ms: 35.8      # Fitted.
stall_sigma: 0.6    # Assumed. The two keys above were fitted with it.

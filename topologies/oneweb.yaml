# OneWeb's first generation without its spares: 12 planes of 49 over half a turn. The phasing is ours.
shells:
  - {satellites: 588, planes: 12, altitude_km: 1200, inclination_deg: 87.9, phasing: 6, pattern: star}

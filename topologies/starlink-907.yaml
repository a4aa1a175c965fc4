# Synthetic: a generated stand-in for the 907 Starlink satellites of the DoTD paper.
# Counts and inclinations are the paper's. The even spread over planes is ours.
shells:
  - {satellites: 484, planes: 22, altitude_km: 550, inclination_deg: 53.05}
  - {satellites: 311, planes: 18, altitude_km: 540, inclination_deg: 53.2, raan_offset_deg: 7}
  - {satellites: 43, planes: 6, altitude_km: 570, inclination_deg: 70, raan_offset_deg: 13}
  - {satellites: 69, planes: 5, altitude_km: 560, inclination_deg: 97.7, raan_offset_deg: 19, pattern: star}

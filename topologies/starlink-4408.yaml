# Starlink's first generation, as in SpaceX's FCC filing of April 2020.
# Phasings and node offsets are ours: the offsets interleave shells that would otherwise share planes.
shells:
  - {satellites: 1584, planes: 72, altitude_km: 550, inclination_deg: 53, phasing: 39}
  - {satellites: 1584, planes: 72, altitude_km: 540, inclination_deg: 53.2, phasing: 39, raan_offset_deg: 2.5}
  - {satellites: 720, planes: 36, altitude_km: 570, inclination_deg: 70, phasing: 11}
  - {satellites: 348, planes: 6, altitude_km: 560, inclination_deg: 97.6}
  - {satellites: 172, planes: 4, altitude_km: 560, inclination_deg: 97.6, raan_offset_deg: 15}

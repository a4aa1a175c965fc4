# Starlink's first shell, as in SpaceX's FCC filing of April 2020. The phasing is ours.
shells:
  - {satellites: 1584, planes: 72, altitude_km: 550, inclination_deg: 53, phasing: 39}

# Telesat's full system of 1,671 satellites, as in its FCC filing of 2020. The phasing is ours.
shells:
  - {satellites: 351, planes: 27, altitude_km: 1015, inclination_deg: 98.98}
  - {satellites: 1320, planes: 40, altitude_km: 1325, inclination_deg: 50.88}

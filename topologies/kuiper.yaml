# Amazon's Project Kuiper, 3,236 satellites, as in its FCC filing of 2019. The phasing is ours.
shells:
  - {satellites: 1156, planes: 34, altitude_km: 630, inclination_deg: 51.9}
  - {satellites: 1296, planes: 36, altitude_km: 610, inclination_deg: 42}
  - {satellites: 784, planes: 28, altitude_km: 590, inclination_deg: 33}

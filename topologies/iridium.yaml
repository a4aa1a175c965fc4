# Iridium NEXT without its spares: 6 planes of 11, spread evenly over half a turn.
# It is built for stations that see down to 8.2°, so set ground.min_elevation_deg to match.
shells:
  - {satellites: 66, planes: 6, altitude_km: 780, inclination_deg: 86.4, phasing: 3, pattern: star}

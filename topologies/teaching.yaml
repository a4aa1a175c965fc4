# Invented: small enough to draw and to run whole, and high enough to serve every place up to 55° of latitude.
shells:
  - {satellites: 64, planes: 8, altitude_km: 2500, inclination_deg: 50, phasing: 6}

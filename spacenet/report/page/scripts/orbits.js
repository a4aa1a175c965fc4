// Works out where every node is at any time, in Earth-fixed kilometres. Satellites come first, then stations.
"use strict";

const SATELLITES = plan.sky.numbers.length;
const NODES = plan.sky.names.length;
const EARTH_KM = 6371;

// Returns all positions at a time, by Lagrange interpolation through the keyframes on either side of it.
function positionsKm(timeS) {
  const { keyframeS, keyframeMargin, keyframesKm, stationsKm } = plan.sky;
  const points = 2 * keyframeMargin + 2;
  const first = Math.floor(timeS / keyframeS);
  const at = timeS / keyframeS - first + keyframeMargin;
  const positions = new Float64Array(3 * NODES);
  for (let point = 0; point < points; point++) {
    let weight = 1;
    for (let otherPoint = 0; otherPoint < points; otherPoint++)
      if (otherPoint !== point) weight *= (at - otherPoint) / (point - otherPoint);
    const offset = (first + point) * 3 * SATELLITES;
    for (let i = 0; i < 3 * SATELLITES; i++) positions[i] += weight * keyframesKm[offset + i];
  }
  positions.set(stationsKm, 3 * SATELLITES);
  for (const { node, everyS, km } of plan.sky.tracks) {
    const leg = Math.min(Math.floor(timeS / everyS), km.length / 3 - 2);
    const [from, to, share] = [pointOf(km, leg), pointOf(km, leg + 1), timeS / everyS - leg];
    positions.set(from.map((value, axis) => value + share * (to[axis] - value)), 3 * node);
  }
  return positions;
}

function pointOf(positions, node) {
  return [positions[3 * node], positions[3 * node + 1], positions[3 * node + 2]];
}

function distanceKm(positions, a, b) {
  const [from, to] = [pointOf(positions, a), pointOf(positions, b)];
  return Math.hypot(...from.map((value, axis) => value - to[axis]));
}

// Returns the height above the WGS-84 ellipsoid.
function altitudeKm([x, y, z]) {
  const radius = Math.hypot(x, y, z);
  return radius - 6378.137 * (1 - (z / radius) ** 2 / 298.257);
}

// These return radians. The latitude is that of the ellipsoid's normal, as on any map.
const longitudeOf = (x, y) => Math.atan2(y, x);
const latitudeOf = (x, y, z) => Math.atan2(z, 0.9933 * Math.sqrt(x * x + y * y));

function elevationDeg(positions, station, satellite) {
  const [from, to] = [pointOf(positions, station), pointOf(positions, satellite)];
  const zenith = [from[0], from[1], from[2] / 0.9933];
  const height = zenith.reduce((sum, value, axis) => sum + value * (to[axis] - from[axis]), 0);
  const sine = height / Math.hypot(...zenith) / distanceKm(positions, station, satellite);
  return (Math.asin(Math.min(1, sine)) * 180) / Math.PI;
}

function surfaceKm(longitude, latitude) {
  const across = EARTH_KM * Math.cos(latitude);
  return [across * Math.cos(longitude), across * Math.sin(longitude), 0.9933 * EARTH_KM * Math.sin(latitude)];
}

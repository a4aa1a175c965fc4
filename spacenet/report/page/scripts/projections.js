// Defines the globe and the flat view. Each places nodes on the screen, and breaks a link into straight
// strokes. A place is [x, y, depth], where a negative depth is on the far side of the globe.
"use strict";

const TURN = 2 * Math.PI;
const wrapped = (angle) => angle - TURN * Math.round(angle / TURN);
const clamp = (value, least, most) => Math.max(least, Math.min(most, value));

let highestKm = EARTH_KM;
{
  // The few highest satellites may leave the picture, so that they do not shrink the Earth.
  const positions = positionsKm(0);
  const radii = plan.sky.numbers
    .map((_, node) => Math.hypot(...pointOf(positions, node)))
    .filter(Number.isFinite);
  highestKm = radii.sort((a, b) => a - b)[Math.floor(0.98 * radii.length)] ?? highestKm;
}

class Globe {
  constructor(camera, width, height) {
    Object.assign(this, { width, height, x: width / 2 });
    this.scale = (camera.zoom * 0.485 * Math.min(width, height)) / highestKm;
    this.radius = this.pixelsPerRadian = this.pixelsPerRadianNorth = EARTH_KM * this.scale;
    // A globe too big for the picture sinks and tilts, to keep the horizon in view and the aim in the middle.
    const sunk =
      clamp(this.scale * highestKm - 0.46 * height, 0, 0.24 * height) * clamp(10 * (camera.zoom - 1), 0, 1);
    this.y = height / 2 + sunk;
    this.angles = [camera.longitude, camera.latitude - Math.asin(Math.min(1, sunk / this.radius))].flatMap(
      (angle) => [Math.cos(angle), Math.sin(angle)],
    );
  }

  place(x, y, z) {
    const [cosLon, sinLon, cosLat, sinLat] = this.angles;
    const towards = x * cosLon + y * sinLon;
    return [
      this.x + this.scale * (y * cosLon - x * sinLon),
      this.y - this.scale * (z * cosLat - towards * sinLat),
      z * sinLat + towards * cosLat,
    ];
  }

  hides([x, y, depth]) {
    return depth < 0 && (x - this.x) ** 2 + (y - this.y) ** 2 < this.radius ** 2;
  }

  // A link is a straight line in space. Its far part is drawn before the Earth, which then covers it.
  strokes(scene, a, b, stroke) {
    const [from, to] = [scene.places[a], scene.places[b]];
    if (from[2] < 0 === to[2] < 0) {
      if (!(this.hides(from) && this.hides(to))) stroke(from[0], from[1], to[0], to[1], from[2] < 0);
      return;
    }
    const share = from[2] / (from[2] - to[2]);
    const [x, y] = [from[0] + share * (to[0] - from[0]), from[1] + share * (to[1] - from[1])];
    stroke(from[0], from[1], x, y, from[2] < 0);
    stroke(x, y, to[0], to[1], to[2] < 0);
  }
}

class Flat {
  constructor(camera, width, height) {
    Object.assign(this, { width, height, longitude: camera.longitude, x: width / 2 });
    this.pixelsPerRadian = (Math.max(1, camera.zoom) * width) / TURN;
    this.worldWidth = TURN * this.pixelsPerRadian;
    // Drawn taller to fill the picture, which moves the true shapes from the equator towards 45°.
    this.pixelsPerRadianNorth = this.pixelsPerRadian * clamp((2 * height) / width, 1, Math.SQRT2);
    this.worldHeight = Math.PI * this.pixelsPerRadianNorth;
    const slack = Math.max(0, (this.worldHeight - height) / 2);
    this.y = height / 2 + clamp(camera.latitude * this.pixelsPerRadianNorth, -slack, slack);
  }

  place(x, y, z) {
    const east = wrapped(longitudeOf(x, y) - this.longitude);
    return [
      this.x + east * this.pixelsPerRadian,
      this.y - latitudeOf(x, y, z) * this.pixelsPerRadianNorth,
      1,
    ];
  }

  hides() {
    return false;
  }

  // A link follows the ground beneath it. Where it leaves one edge of the map, it enters at the other.
  strokes(scene, a, b, stroke) {
    const [start, end] = [pointOf(scene.positions, a), pointOf(scene.positions, b)];
    let from = scene.places[a];
    const apart = Math.abs(scene.places[b][0] - from[0]);
    const pieces = Math.ceil(Math.min(apart, this.worldWidth - apart) / (this.pixelsPerRadian * 0.12)) || 1;
    for (let piece = 1; piece <= pieces; piece++) {
      const along = (axis) => start[axis] + ((end[axis] - start[axis]) * piece) / pieces;
      const to = piece === pieces ? scene.places[b] : this.place(along(0), along(1), along(2));
      const jump = this.worldWidth * Math.round((to[0] - from[0]) / this.worldWidth);
      stroke(from[0], from[1], to[0] - jump, to[1], false);
      if (jump) stroke(from[0] + jump, from[1], to[0], to[1], false);
      from = to;
    }
  }
}

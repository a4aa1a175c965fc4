// Draws the Earth's ocean, land and graticule. They are drawn again only when the view or the theme changes.
"use strict";

const RADIANS = Math.PI / 180;

const landRings = plan.land.map((ring) =>
  Array.from({ length: ring.length / 2 }, (_, i) => [ring[2 * i] * RADIANS, ring[2 * i + 1] * RADIANS]),
);

function degrees(from, to, by) {
  return Array.from({ length: (to - from) / by + 1 }, (_, i) => (from + i * by) * RADIANS);
}

const graticule = [
  ...degrees(-180, 150, 30).map((longitude) => degrees(-90, 90, 3).map((latitude) => [longitude, latitude])),
  ...degrees(-60, 60, 30).map((latitude) => degrees(-180, 180, 3).map((longitude) => [longitude, latitude])),
];

function drawBackdrop(pen, view) {
  const [land, lines] = view instanceof Globe ? globeBackdrop(pen, view) : flatBackdrop(pen, view);
  pen.fillStyle = colour("land");
  pen.fill(land);
  pen.strokeStyle = colour("graticule");
  pen.stroke(lines);
}

function flatBackdrop(pen, view) {
  pen.fillStyle = colour("ocean");
  pen.fillRect(0, view.y - view.worldHeight / 2, view.width, view.worldHeight);
  return [landRings, graticule].map((lines) => {
    const path = new Path2D();
    for (const shift of [-TURN, 0, TURN]) {
      for (const line of lines) {
        line.forEach(([longitude, latitude], i) => {
          const x = view.x + (longitude + shift - view.longitude) * view.pixelsPerRadian;
          path[i ? "lineTo" : "moveTo"](x, view.y - latitude * view.pixelsPerRadianNorth);
        });
      }
    }
    return path;
  });
}

function globeBackdrop(pen, view) {
  const { x, y, radius } = view;
  const halo = pen.createRadialGradient(x, y, radius, x, y, 1.13 * radius);
  halo.addColorStop(0, colour("halo"));
  halo.addColorStop(1, `${colour("halo").slice(0, 7)}00`);
  const ocean = pen.createRadialGradient(x - radius / 4, y - radius / 3, radius / 3, x, y, radius);
  ocean.addColorStop(0, colour("ocean"));
  ocean.addColorStop(1, colour("ocean-edge"));
  for (const [fill, size] of [
    [halo, 1.13],
    [ocean, 1],
  ]) {
    pen.beginPath();
    pen.arc(x, y, size * radius, 0, TURN);
    pen.fillStyle = fill;
    pen.fill();
  }
  pen.clip();
  const placed = (line) => line.map((point) => view.place(...surfaceKm(...point)));
  const [land, lines] = [new Path2D(), new Path2D()];
  for (const ring of landRings) addNearSide(land, placed(ring), view);
  for (const line of graticule) {
    placed(line).forEach(([x, y, depth], i, places) =>
      lines[i && depth > 0 && places[i - 1][2] > 0 ? "lineTo" : "moveTo"](x, y),
    );
  }
  return [land, lines];
}

// Adds a ring of land to the path. Its far part is moved to the Earth's rim, so only its near part is filled.
function addNearSide(path, places, { x, y, radius }) {
  if (places.every(([, , depth]) => depth <= 0)) return;
  const angleOf = (place) => Math.atan2(place[1] - y, place[0] - x);
  let sweep = 0;
  places.forEach((place, i) => {
    if (place[2] > 0) return path[i ? "lineTo" : "moveTo"](place[0], place[1]);
    const from = angleOf(places[Math.max(0, i - 1)]);
    const turn = wrapped(angleOf(place) - from);
    if (!i) path.moveTo(x + radius * Math.cos(from), y + radius * Math.sin(from));
    path.arc(x, y, radius, from, from + turn, turn < 0);
    sweep += turn;
  });
  path.closePath();
  // A ring round the point opposite the viewer has run round the whole rim. One turn back undoes that.
  if (Math.abs(sweep) > Math.PI) {
    path.moveTo(x + radius, y);
    path.arc(x, y, radius, 0, -Math.sign(sweep) * TURN, sweep > 0);
  }
}

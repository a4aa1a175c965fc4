// Draws the map.
"use strict";

const MOST_NAMES = 20;

const camera = { flat: false, longitude: 0, latitude: 0, zoom: 1 };

// This holds what was last drawn, so that the node or link under the pointer can be found.
let scene = null;
let pointedAt = null;
let backdropStale = true;
let drawRequested = false;
const backdrop = element("canvas");

function redrawMap({ viewChanged = false } = {}) {
  backdropStale ||= viewChanged;
  if (drawRequested) return;
  drawRequested = true;
  requestAnimationFrame(() => {
    drawRequested = false;
    drawMap();
  });
}

function aimAtFlow() {
  const positions = positionsKm(state.timeS);
  // An end in orbit moves, and has no position once it has decayed.
  const [from, to] = (plan.flows[state.flow] ?? [SATELLITES, SATELLITES]).map((node) =>
    pointOf(positions, Number.isNaN(positions[3 * node]) ? SATELLITES : node),
  );
  const middle = from.map((value, axis) => value + to[axis]);
  const apart = Math.hypot(...from.map((value, axis) => value - to[axis])) / EARTH_KM;
  camera.longitude = longitudeOf(...middle);
  camera.latitude = latitudeOf(...middle);
  // A short flow is shown closer, though the flat view stays whole wherever it has the room.
  const closer = camera.flat ? (byId("map").clientWidth < 500 ? 2.4 : 1) : 1.4;
  camera.zoom = apart > 1 ? 1 : closer;
  redrawMap({ viewChanged: true });
}

function drawMap() {
  const canvas = byId("map");
  const { clientWidth: width, clientHeight: height } = canvas;
  if (!width || !height) return;
  const view = new (camera.flat ? Flat : Globe)(camera, width, height);
  if (backdropStale) {
    clearedPen(canvas, view);
    drawBackdrop(clearedPen(backdrop, view), view);
    backdropStale = false;
  }
  scene = makeScene(view);
  const pen = canvas.getContext("2d");
  pen.clearRect(0, 0, width, height);
  if (!camera.flat) drawNetwork(pen, true);
  pen.drawImage(backdrop, 0, 0, width, height);
  drawTracks(pen);
  drawNetwork(pen, false);
  drawFaults(pen);
  drawStations(pen);
  drawLongestQueue(pen);
  refreshPointer();
  drawPointedAt(pen);
}

function clearedPen(canvas, { width, height }) {
  Object.assign(canvas, {
    width: Math.round(width * devicePixelRatio),
    height: Math.round(height * devicePixelRatio),
  });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function makeScene(view) {
  const positions = positionsKm(state.timeS);
  const places = plan.sky.names.map((_, n) =>
    view.place(positions[3 * n], positions[3 * n + 1], positions[3 * n + 2]),
  );
  const isLive = new Uint8Array(NODES).fill(1, SATELLITES);
  for (const node of data.results.live) isLive[node] = 1;
  const corridor = data.results.live.length < SATELLITES ? data.results.live : [];
  const links = linksUp();
  const liveLinks = [];
  for (let i = 0; corridor.length && i < links.length; i += 2) {
    if (isLive[links[i]] && isLive[links[i + 1]]) liveLinks.push(links[i], links[i + 1]);
  }
  const busy = busyLinks();
  return {
    view,
    positions,
    places,
    isLive,
    corridor,
    links,
    liveLinks,
    path: pathLinks(),
    busy,
    loaded: linksByLoad(busy),
    failed: failedTargets(),
  };
}

function drawNetwork(pen, far) {
  // A crowded sky is drawn fainter, and a sparse one stronger.
  const room = clamp(Math.sqrt(scene.view.pixelsPerRadian / 11 / Math.sqrt(SATELLITES)), 0.3, 1.6);
  const everyLive = data.results.live.length === SATELLITES;
  drawLinks(pen, scene.links, far, colour("link"), 1, Math.min(1, 1.4 * room ** 2));
  drawDots(pen, plan.sky.numbers.keys(), far, colour(everyLive ? "live" : "satellite"), 0.2 + 1.1 * room);
  drawLinks(pen, scene.liveLinks, far, colour("live"), 1, 0.55);
  drawDots(pen, scene.corridor, far, colour("live"), 1.6 + 1.1 * Math.min(1, room));
  drawLinks(pen, scene.path, far, colour("path"), 8, 0.18);
  drawLinks(pen, scene.path, far, colour("path"), 2.4, 1);
  drawLoad(pen, far);
  const onPath = scene.path.filter((node) => node < SATELLITES);
  drawDots(pen, onPath, far, colour("panel"), 3.2 + 1.4 * Math.min(1, room));
  drawDots(pen, onPath, far, colour("path"), 2.2 + 1.4 * Math.min(1, room));
}

// Draws the whole track of each moving station, through at most about 200 of its points.
function drawTracks(pen) {
  for (const { km } of plan.sky.tracks) {
    const last = km.length / 3 - 1;
    const places = [];
    const pairs = [];
    const stride = Math.ceil(last / 200);
    for (let point = 0; point < last; point += stride) pairs.push(point, Math.min(point + stride, last));
    for (const point of pairs) places[point] = scene.view.place(...pointOf(km, point));
    drawLinks(pen, pairs, false, colour("ink"), 1.5, 0.55, { positions: km, places });
  }
}

function drawLinks(pen, pairs, far, strokeStyle, lineWidth, globalAlpha, points = scene) {
  Object.assign(pen, { strokeStyle, lineWidth, globalAlpha, lineCap: lineWidth > 1 ? "round" : "butt" });
  const { width, height } = scene.view;
  const stroke = (x1, y1, x2, y2, isFar) => {
    const outside =
      (x1 < 0 && x2 < 0) || (y1 < 0 && y2 < 0) || (x1 > width && x2 > width) || (y1 > height && y2 > height);
    if (isFar !== far || outside) return;
    pen.moveTo(x1, y1);
    pen.lineTo(x2, y2);
  };
  // Browsers draw many short paths much faster than one long one.
  for (let first = 0; first < pairs.length; first += 128) {
    pen.beginPath();
    for (let i = first; i < Math.min(pairs.length, first + 128); i += 2)
      scene.view.strokes(points, pairs[i], pairs[i + 1], stroke);
    pen.stroke();
  }
  pen.globalAlpha = 1;
}

function drawDots(pen, nodes, far, fill, radius) {
  pen.fillStyle = fill;
  for (const node of nodes) {
    const place = scene.places[node];
    if (place[2] < 0 !== far || scene.view.hides(place)) continue;
    if (radius < 1) {
      pen.fillRect(place[0] - radius, place[1] - radius, 2 * radius, 2 * radius);
    } else {
      pen.beginPath();
      pen.arc(place[0], place[1], radius, 0, TURN);
      pen.fill();
    }
  }
}

function drawFaults(pen) {
  pen.setLineDash([4, 5]);
  drawLinks(pen, scene.failed.filter((target) => target.length === 2).flat(), false, colour("fault"), 2, 1);
  pen.setLineDash([]);
  for (const target of scene.failed) {
    const [from, to] = [target[0], target.at(-1)].map((node) => pointOf(scene.positions, node));
    const place = scene.view.place(...from.map((value, axis) => (value + to[axis]) / 2));
    if (!scene.view.hides(place)) drawMark(pen, "fault", place[0], place[1], 7);
  }
}

// Draws the stations, with the chosen flow's on top. The name of any other station is left out if it would
// cover another name or the path.
function drawStations(pen) {
  const ends = plan.flows[state.flow] ?? [];
  const inView = (node) => {
    const [x, , depth] = scene.places[node];
    return depth >= 0 && x >= 0 && x <= scene.view.width;
  };
  const stations = Array.from({ length: NODES - SATELLITES }, (_, k) => SATELLITES + k).filter(inView);
  const otherStations = stations.filter((node) => !ends.includes(node));
  const taken = [];
  Object.assign(pen, { strokeStyle: colour("panel"), lineJoin: "round", lineWidth: 3, textAlign: "center" });
  pen.fillStyle = colour("muted");
  for (const node of otherStations) drawDiamond(pen, node, 3.5);
  Object.assign(pen, { fillStyle: colour("ink"), font: `600 13px ${FONT}` });
  for (const node of ends.filter(inView)) {
    drawDiamond(pen, node, 6);
    // The two ends point their names away from each other, and so away from the path.
    const farEnd = ends.find((end) => end !== node);
    drawName(pen, node, 6, Math.sign(scene.places[node][0] - scene.places[farEnd][0]), taken);
  }
  if (otherStations.length > MOST_NAMES * camera.zoom ** 2) return;
  taken.push(
    ...scene.path.map((node) => ({
      middle: scene.places[node][0],
      half: 8,
      line: scene.places[node][1] + 4,
    })),
  );
  Object.assign(pen, { fillStyle: colour("muted"), font: `11px ${FONT}` });
  for (const node of otherStations) drawName(pen, node, 3.5, 0, taken);
}

function drawDiamond(pen, node, size) {
  const [x, y] = scene.places[node];
  const diamond = new Path2D(`M${x} ${y - size}l${size} ${size}l${-size} ${size}l${-size} ${-size}z`);
  pen.stroke(diamond);
  pen.fill(diamond);
}

function drawName(pen, node, size, side, taken) {
  const name = nameOf(node);
  const [x, y] = scene.places[node];
  const half = pen.measureText(name).width / 2 + 3;
  const spots = [
    ...(side ? [[x + side * (half + size + 2), y + 8]] : []),
    ...[y + size + 14, y - size - 5].map((line) => [clamp(x, half, scene.view.width - half), line]),
  ];
  const isFree = ([middle, line]) =>
    middle >= half &&
    middle <= scene.view.width - half &&
    taken.every((box) => Math.abs(box.middle - middle) > box.half + half || Math.abs(box.line - line) > 14);
  const [middle, line] = spots.find(isFree) ?? [];
  if (line === undefined) return;
  taken.push({ middle, half, line });
  pen.strokeText(name, middle, line);
  pen.fillText(name, middle, line);
}

function drawPointedAt(pen) {
  if (!pointedAt) return;
  if (pointedAt.length === 2) drawLinks(pen, pointedAt, false, colour("ink"), 2, 1);
  Object.assign(pen, { strokeStyle: colour("ink"), lineWidth: 1.5 });
  for (const place of pointedAt
    .map((node) => scene.places[node])
    .filter((place) => !scene.view.hides(place))) {
    pen.beginPath();
    pen.arc(place[0], place[1], 7, 0, TURN);
    pen.stroke();
  }
}

function startMap() {
  listen(["results"], showLoadLegend);
  showLoadLegend();
  listen(["time", "choice", "results"], () => redrawMap());
  listen(["theme"], () => redrawMap({ viewChanged: true }));
  new ResizeObserver(() => redrawMap({ viewChanged: true })).observe(byId("map"));
  aimAtFlow();
}

// Turns and zooms the map, and names what is under the pointer.
"use strict";

const NODE_REACH_PX = 7;
const LINK_REACH_PX = 4;
const MOST_LINKS_LISTED = 8;
const ROLE_NAMES = {
  station: "Station",
  terminal: "Terminal",
  gateway: "Gateway",
  relay: "Relay",
  pop: "Point of presence",
};

let pointer = null;

// This runs for each frame, so the tooltip stays true while the satellites move under a resting pointer.
function refreshPointer() {
  const box = pointer && byId("map").getBoundingClientRect();
  const previous = pointedAt;
  pointedAt = pointer && findAt(pointer.x - box.left, pointer.y - box.top);
  if (pointedAt) showTooltip(pointer.x, pointer.y, ...describe(pointedAt));
  else if (previous) hideTooltip();
}

function findAt(x, y) {
  let [nearest, least] = [null, NODE_REACH_PX];
  scene.places.forEach((place, node) => {
    const distance = Math.hypot(place[0] - x, place[1] - y);
    if (distance < least && !scene.view.hides(place)) [nearest, least] = [[node], distance];
  });
  // In a crowded sky some satellite is always near, and must not hide the path.
  const marked = [...scene.path, ...scene.loaded.flat()];
  return (least < 4 && nearest) || nearestLink(marked, x, y) || nearest || nearestLink(scene.links, x, y);
}

function nearestLink(pairs, x, y) {
  let [nearest, least] = [null, LINK_REACH_PX];
  for (let i = 0; i < pairs.length; i += 2) {
    scene.view.strokes(scene, pairs[i], pairs[i + 1], (x1, y1, x2, y2, far) => {
      const [dx, dy] = [x2 - x1, y2 - y1];
      const along = clamp(((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy), 0, 1);
      const distance = Math.hypot(x1 + along * dx - x, y1 + along * dy - y);
      if (distance < least && !(far && scene.view.hides([x, y, -1])))
        [nearest, least] = [pairs.slice(i, i + 2), distance];
    });
  }
  return nearest;
}

// The figures are those of the step in force, as in the run folder, even between two steps.
function describe([node, farEnd]) {
  const positions = positionsKm(state.step * plan.stepS);
  const figures = (to) => {
    const { lengthKm, delayMs, rateMbps } = linkFigures(positions, node, to);
    // A terminal's rates are drawn for each slot, and are in the chart of its flow.
    const rate = [node, to].some((end) => roleOf(end) === "terminal") ? "" : ` · ${rateText(rateMbps)} Mbit/s`;
    return `${numberText(lengthKm, 0)} km · ${numberText(delayMs, 2)} ms${rate}`;
  };
  if (farEnd !== undefined) {
    const load = loadLines(({ from, to }) => [from, to].every((end) => end === node || end === farEnd));
    return [`${nameOf(node)} ↔ ${nameOf(farEnd)}`, [figures(farEnd), ...load]];
  }
  const neighbours = [
    ...new Set([scene.path, scene.links].flatMap((pairs) => pairs.filter((_, i) => pairs[i ^ 1] === node))),
  ];
  const lines = neighbours.slice(0, MOST_LINKS_LISTED).map((to) => `${nameOf(to)}: ${figures(to)}`);
  if (neighbours.length > MOST_LINKS_LISTED)
    lines.push(`and ${neighbours.length - MOST_LINKS_LISTED} more links`);
  const load = loadLines(({ from }) => from === node).slice(0, MOST_LINKS_LISTED);
  return [nameOf(node), [nodeFacts(positions, node), ...lines, ...load]];
}

function nodeFacts(positions, node) {
  const failed = scene.failed.some((target) => `${target}` === `${node}`) ? ["failed"] : [];
  if (node >= SATELLITES) return [ROLE_NAMES[roleOf(node)], ...failed].join(" · ");
  const height = `${numberText(altitudeKm(pointOf(positions, node)), 0)} km up`;
  return [`No. ${plan.sky.numbers[node]}`, height, ...(scene.isLive[node] ? ["live"] : []), ...failed].join(
    " · ",
  );
}

function zoomBy(factor) {
  camera.zoom = clamp(camera.zoom * factor, camera.flat ? 1 : 0.5, 24);
  redrawMap({ viewChanged: true });
}

function turnBy(rightPx, downPx) {
  const { pixelsPerRadian, pixelsPerRadianNorth, height } = scene.view;
  const limit = camera.flat ? Math.max(0, Math.PI / 2 - height / 2 / pixelsPerRadianNorth) : Math.PI / 2;
  camera.longitude = wrapped(camera.longitude - rightPx / pixelsPerRadian);
  camera.latitude = clamp(
    clamp(camera.latitude, -limit, limit) + downPx / pixelsPerRadianNorth,
    -limit,
    limit,
  );
  redrawMap({ viewChanged: true });
}

function startPointer() {
  const canvas = byId("map");
  let held = null;
  const point = (event) => {
    pointer = event && { x: event.clientX, y: event.clientY };
    redrawMap();
  };
  canvas.onpointerdown = (event) => {
    held = event;
    canvas.setPointerCapture(event.pointerId);
    point(event);
  };
  canvas.onpointermove = (event) => {
    if (held?.pointerId !== event.pointerId) return point(event);
    turnBy(event.clientX - held.clientX, event.clientY - held.clientY);
    held = event;
    point(null);
  };
  canvas.onpointerup = canvas.onpointercancel = () => (held = null);
  // A finger leaves as soon as it lifts, and what it tapped should stay named.
  canvas.onpointerleave = (event) => event.pointerType === "touch" || point(null);
  addEventListener("scroll", () => pointer && point(null));
  // A pinch arrives as a wheel with Ctrl held. A plain wheel is left to scroll the page.
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey && !document.fullscreenElement) return;
    event.preventDefault();
    zoomBy(Math.exp(-clamp(event.deltaY, -30, 30) / 120));
  };
  byId("zoom-in").onclick = () => zoomBy(1.5);
  byId("zoom-out").onclick = () => zoomBy(1 / 1.5);
  byId("aim").onclick = aimAtFlow;
  byId("full").hidden = !document.fullscreenEnabled;
  byId("full").onclick = () =>
    document.fullscreenElement ? document.exitFullscreen() : byId("stage").requestFullscreen();
  for (const button of byId("views").children) {
    button.onclick = () => {
      press(byId("views").children, button);
      camera.flat = button.dataset.view === "flat";
      aimAtFlow();
    };
  }
}

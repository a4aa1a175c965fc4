// Polls the server for new results, under `--serve` only. A page written to a file never makes a request.
"use strict";

const POLL_MS = 1000;

function setFollowing(wanted) {
  state.following = wanted;
  byId("follow").setAttribute("aria-pressed", wanted);
  if (!wanted) return;
  setPlaying(false);
  showStepAt(data.results.reachedS);
}

function stopFollowing() {
  if (state.following) setFollowing(false);
}

async function fetchData(name) {
  const response = await fetch(name);
  if (!response.ok) throw new Error(await response.text());
  return parseData(await response.text());
}

async function fetchUpdate() {
  const stamps = await fetchData("stamps.json");
  if (stamps.plan !== data.stamps.plan) return location.reload();
  if (stamps.results === data.stamps.results) return;
  const update = await fetchData("results.json");
  if (update.stamps.plan !== data.stamps.plan) return location.reload();
  for (const [id, html] of Object.entries(update.results.html)) {
    // The server's templates have escaped every name in this HTML.
    if (html !== data.results.html?.[id]) byId(id).innerHTML = html;
  }
  Object.assign(data, update);
  announce("results");
  if (state.following) showStepAt(data.results.reachedS);
}

async function poll() {
  try {
    await fetchUpdate();
    Object.assign(byId("follow"), { textContent: "Follow", title: "Keep to the newest result" });
  } catch (error) {
    Object.assign(byId("follow"), { textContent: "Offline", title: error.message });
  }
  setTimeout(poll, POLL_MS);
}

function startFollowing() {
  if (!data.stamps) return;
  byId("follow").hidden = false;
  byId("follow").onclick = () => setFollowing(!state.following);
  setFollowing(!data.results.complete);
  setTimeout(poll, POLL_MS);
}

// Runs the page's clock: play, pause and the time slider.
"use strict";

const SPEEDS = [1, 2, 5, 10, 30, 60, 300, 1800];
const LAST_STEP_S = (plan.steps - 1) * plan.stepS;

let frameRequest = null;

// Moves the clock to the start of the step that is in force at a time.
function showStepAt(timeS) {
  state.timeS = timeS;
  state.timeS = state.step * plan.stepS;
  announce("time");
}

function seek(timeS) {
  stopFollowing();
  showStepAt(timeS);
}

function setPlaying(playing) {
  cancelAnimationFrame(frameRequest);
  frameRequest = null;
  byId("play").setAttribute("aria-label", playing ? "Pause" : "Play");
  byId("play")
    .querySelector("use")
    .setAttribute("href", playing ? "#i-pause" : "#i-play");
  if (!playing) return showStepAt(state.timeS);
  seek(state.timeS >= LAST_STEP_S ? 0 : state.timeS);
  let lastMs = null;
  const advance = (nowMs) => {
    // A hidden tab gets no frames. The limit makes it go on from where it was when it is shown again.
    state.timeS += (Math.min(500, nowMs - (lastMs ?? nowMs)) / 1000) * byId("speed").value;
    lastMs = nowMs;
    if (state.timeS >= plan.durationS) return setPlaying(false);
    announce("time");
    frameRequest = requestAnimationFrame(advance);
  };
  frameRequest = requestAnimationFrame(advance);
}

function showTime() {
  const timeS = state.step * plan.stepS;
  const elapsed = timeText(timeS, digitsOf(plan.stepS));
  byId("slider").value = state.step;
  byId("slider").style.setProperty(
    "--played",
    `calc(8px + (100% - 16px) * ${state.step / (plan.steps - 1 || 1)})`,
  );
  byId("slider").setAttribute("aria-valuetext", elapsed);
  byId("elapsed").textContent = elapsed;
  const instant = new Date(Date.parse(plan.start) + 1000 * timeS).toISOString();
  byId("utc").textContent =
    `of ${timeText(plan.durationS, digitsOf(plan.durationS))} · ${instant.slice(11, 19)} UTC`;
}

function pressKey(event) {
  if (event.altKey || event.ctrlKey || event.metaKey || event.target.matches("select")) return;
  const steps = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (event.key === " " && !event.target.matches("button")) setPlaying(frameRequest === null);
  else if (steps) seek((state.step + steps * (event.shiftKey ? 10 : 1)) * plan.stepS);
  else return;
  event.preventDefault();
}

function startClock() {
  byId("speed").append(...SPEEDS.map((speed) => new Option(`${speed}×`, speed)));
  byId("speed").value = SPEEDS.find((speed) => plan.durationS / speed <= 40) ?? SPEEDS.at(-1);
  byId("slider").max = plan.steps - 1;
  byId("slider").oninput = (event) => seek(event.target.value * plan.stepS);
  byId("play").onclick = () => setPlaying(frameRequest === null);
  addEventListener("keydown", pressKey);
  listen(["time"], showTime);
  showTime();
}

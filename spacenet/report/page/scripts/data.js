// Reads the data that `packing.py` wrote, and holds what the reader has chosen to look at.
"use strict";

function parseData(text) {
  return JSON.parse(text, (key, value) => {
    if (!value?.array) return value;
    const letters = atob(value.base64);
    const bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    return new window[`${value.array}Array`](bytes.buffer);
  });
}

const data = parseData(document.getElementById("data").textContent);
const plan = data.plan;

const state = {
  timeS: plan.firstStep * plan.stepS,
  flow: plan.firstFlow,
  run: 0,
  following: false,
  get step() {
    return Math.max(0, Math.min(plan.steps - 1, Math.floor(this.timeS / plan.stepS + 1e-6)));
  },
};

// The topics are "time", "choice" (of flow or algorithm), "results" and "theme".
const listeners = [];

function listen(topics, listener) {
  listeners.push({ topics, listener });
}

function announce(topic) {
  for (const { topics, listener } of listeners) if (topics.includes(topic)) listener();
}

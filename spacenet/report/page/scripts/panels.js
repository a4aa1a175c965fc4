// Fills in the parts of the page that are text: the path, the list of events, and the choice of flow and
// theme.
"use strict";

const MOST_EVENTS_LISTED = 500;

function showPath() {
  const flow = plannedFlow();
  if (!flow) return;
  const [source, destination] = plan.flows[state.flow].map((node) => element("strong", {}, nameOf(node)));
  const numbers = Array.from(pathNodes().slice(1, -1), (node) => plan.sky.numbers[node] ?? nameOf(node));
  const reason = NO_PATH_REASONS[flow.status[state.step]];
  const between = element("span", { title: numbers.join(" ") }, numbers.map((hop) => ` › ${hop}`).join(""));
  const parts = reason
    ? [source, " to ", destination, element("span", {}, ` has no path: ${reason}`)]
    : [source, between, " › ", destination];
  byId("path").replaceChildren(...parts);
}

function showEvents() {
  const events = flowEvents();
  const items = events.slice(0, MOST_EVENTS_LISTED).map(({ timeS, text }) => {
    // A click goes to the first step that the event has affected.
    const onclick = () => seek(Math.ceil(timeS / plan.stepS - 1e-6) * plan.stepS);
    const time = element("time", {}, timeText(timeS, Math.min(1, digitsOf(timeS))));
    return element("li", {}, element("button", { type: "button", onclick }, time, element("span", {}, text)));
  });
  const rest = events.length - items.length;
  if (rest || !items.length)
    items.push(element("li", { className: "small" }, rest ? `and ${rest} more, in events.jsonl` : "None"));
  byId("events").replaceChildren(...items);
  byId("live-key").hidden = !data.results.live.length;
  byId("failed-key").hidden = !events.some((event) => event.target);
}

function chooseFlow(flow) {
  state.flow = byId("flow").value = flow;
  aimAtFlow();
  announce("choice");
}

function setTheme(dark) {
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  announce("theme");
}

function copyCommand(button) {
  getSelection().selectAllChildren(byId("command"));
  const showIcon = (name) => button.querySelector("use").setAttribute("href", `#i-${name}`);
  const copied = () => {
    showIcon("done");
    setTimeout(showIcon, 1500, "copy");
  };
  // Where the clipboard is refused, the command stays selected for the reader to copy.
  navigator.clipboard?.writeText(byId("command").textContent).then(copied, () => {});
}

function startPanels() {
  const prefersDark = matchMedia("(prefers-color-scheme: dark)");
  prefersDark.onchange = () => setTheme(prefersDark.matches);
  byId("theme").onclick = () => setTheme(document.documentElement.dataset.theme !== "dark");
  setTheme(prefersDark.matches);

  byId("flow").append(
    ...plan.flows.map((_, flow) => new Option(flowName(flow), flow, false, flow === state.flow)),
  );
  byId("flow").hidden = plan.flows.length < 2;
  byId("flow").onchange = (event) => chooseFlow(Number(event.target.value));
  // A followed run replaces these buttons, so their clicks are caught further up.
  addEventListener("click", ({ target }) => {
    if (target.id === "copy") copyCommand(target);
    if (!target.dataset?.flow) return;
    chooseFlow(Number(target.dataset.flow));
    byId("stage").scrollIntoView({ behavior: "smooth", block: "nearest" });
  });

  listen(["time", "choice"], showPath);
  listen(["choice", "results"], showEvents);
  showPath();
  showEvents();
}

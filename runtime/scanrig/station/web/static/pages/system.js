// The controller itself: running or stopped, its devices, and its scan timing.

import { h } from "../dom.js";
import { duration, words } from "../format.js";
import { command } from "../parts/commands.js";
import { confirmedValue } from "../parts/confirmation.js";
import { card, confirm, table } from "../parts/widgets.js";
import { tagsWhere } from "../parts/wiring.js";
import { may, state, tag } from "../state.js";

const STATISTICS = ["p50", "p99", "max"];

export function render() {
  const { devices, tasks, simulated } = state.project;
  const timing = ["Lateness, median#", "99 %#", "Worst#", "Scan time, median#", "99 %#", "Worst#"];
  return h(
    ".page",
    card("Control", control()),
    card(
      "Devices",
      table(
        ["Device", "Link", "Writes", "Address", "Good inputs#", "Confirmed outputs#", "Errors#"],
        () => Object.keys(devices),
        deviceCells,
        { empty: "The project has no devices." },
      ),
    ),
    card(
      "Scan timing",
      table(
        ["Task", "Period#", "Scans#", "Overruns#", ...timing],
        () => Object.keys(tasks),
        taskCells,
      ),
      simulated &&
        h("span.quiet", "A simulation runs on its own clock, so it has no deadlines to miss."),
    ),
    card(
      "For other programs",
      h(
        ".tools.padded",
        h("a.button", { href: "#/api" }, "HTTP API"),
        h("a.button", { href: "/metrics" }, "Prometheus metrics"),
        h("a.button", { href: "/healthz" }, "Health check"),
      ),
    ),
  );
}

function control() {
  const button = (label, from, question, detail, action) => {
    const onclick = async () => (await confirm(question, detail, label)) && command({ do: action });
    return h(
      "button",
      { disabled: () => !may("operator") || state.status.control !== from, onclick },
      label,
    );
  };
  const plant = state.project.simulated
    ? "The plant is simulated."
    : "The outputs go to the devices below.";
  return h(
    ".tools.padded",
    button(
      "Start control",
      "stopped",
      "Start control?",
      "The blocks take over the outputs again.",
      "start",
    ),
    button(
      "Stop control",
      "running",
      "Stop control?",
      "Every output goes to its safe value, until someone starts control again.",
      "stop",
    ),
    h(
      "strong",
      () => `${words(state.status.control)}${state.status.reason && `: ${state.status.reason}`}.`,
    ),
    h("span.quiet", plant),
  );
}

function deviceCells(name) {
  const health = (key) => tag(state.project.devices[name].signals[key]).value;
  const inputs = tagsWhere((it) => it.input === name);
  const outputs = tagsWhere((it) => it.output === name);
  const flag = (key, wanted, fine, broken) => {
    const text = () => (health(key) === null ? "Unknown" : health(key) === wanted ? fine : broken);
    return h(
      "span",
      { class: () => (health(key) === wanted ? "mode" : "badge"), "data-kind": "bad" },
      text,
    );
  };
  return [
    h("strong", name),
    flag("online", true, "Online", "Offline"),
    flag("write_failed", false, "OK", "Failing"),
    state.project.simulated
      ? h("span.quiet", "Simulated")
      : h("code", state.project.devices[name].url),
    () => `${inputs.filter((it) => tag(it).quality === "good").length} of ${inputs.length}`,
    () => `${outputs.filter((it) => confirmedValue(it) !== null).length} of ${outputs.length}`,
    () => health("errors") ?? "–",
  ];
}

function taskCells(name) {
  const task = () => state.status.tasks[name] ?? {};
  const count = (key) => () => task()[key]?.toLocaleString("en") ?? "–";
  const time = (key) => (statistic) => () => {
    const microseconds = task()[key]?.[statistic];
    return typeof microseconds === "number" ? duration(microseconds / 1e6) : "–";
  };
  return [
    h("strong", name),
    duration(state.project.tasks[name].period),
    count("scans"),
    count("overruns"),
    ...STATISTICS.map(time("lateness_us")),
    ...STATISTICS.map(time("scan_us")),
  ];
}

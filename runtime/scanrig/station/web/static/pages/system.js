// The controller itself: running or stopped, its devices, and its scan timing.

import { get, url } from "../api.js";
import { each, h, refresh, when } from "../dom.js";
import { duration, moment, words } from "../format.js";
import { command } from "../parts/commands.js";
import { confirmedValue } from "../parts/confirmation.js";
import { destinationsCard } from "../parts/destinations.js";
import { outside } from "../parts/outside.js";
import { card, confirm, table } from "../parts/widgets.js";
import { tagsWhere } from "../parts/wiring.js";
import { may, state, tag, wall } from "../state.js";

const STATISTICS = ["p50", "p99", "max"];
// A simulation gives no reason for a stop, and a real run this one if a person gave it.
const BY_A_PERSON = ["", "by the stop command"];
const AUDIT_TRIES = 3;

export function render() {
  const { devices, tasks, simulated } = state.project;
  const timing = ["Lateness, median#", "99 %#", "Worst#", "Scan time, median#", "99 %#", "Worst#"];
  return h(
    ".page",
    card("Control", state.project.outside ? outsideControl() : control()),
    card(
      "Devices",
      table(
        ["Device", "Link", "Writes", "Address", "Good inputs#", "Confirmed outputs#", "Errors#"],
        () => Object.keys(devices),
        deviceCells,
        { empty: "The project has no devices." },
      ),
    ),
    destinationsCard(),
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

function outsideControl() {
  const lines = () => [outside()?.where, outside()?.troubles, outside()?.put_back || []].flat();
  return h(
    ".stack.padded",
    h("strong", () => outside()?.text),
    h("p", "None of the project’s blocks, sequences and interlocks runs, so control is started and stopped at the controller."),
    each(h(".stack"), lines, (line) => h("p.quiet", line)),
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
    when(h("span"), isStoppedByHand, stopper),
    h("span.quiet", plant),
  );
}

const isStoppedByHand = () =>
  state.connected && state.status.control === "stopped" && BY_A_PERSON.includes(state.status.reason);

/** Who stopped control and when, if the audit trail knows. */
function stopper() {
  let text = "";
  async function read(tries) {
    const query = { kind: ["stop", "start"], limit: 100 };
    const entries = await get("/api/audit", query).catch(() => []);
    // A second stop changes nothing, and one that names a unit is that unit's.
    const last = entries.find((it) => it.outcome === "done" && !it.target && it.before !== it.after);
    if (last?.action === "stop") {
      text = `Stopped by ${last.user} (${last.via}) at ${moment(last.time)}.`;
    } else if (tries > 1) {
      // The status shows a stop a moment before its result is on the disk.
      setTimeout(read, 1000, tries - 1);
    } else text = "The audit trail does not say who stopped it.";
    refresh();
  }
  read(AUDIT_TRIES);
  return h("span", () => text);
}

/** Since when a device has been offline, and why. Its signals carry the link's reason. */
function outage(name, inputs, outputs) {
  const since = state.status.alarms[`${name}.offline`]?.raised_at;
  const lost = outputs.map((it) => state.status.unconfirmed[it]).find((it) => it && !it.pending);
  const why = inputs.map(tag).find((it) => it.quality === "bad")?.reason ?? lost?.reason;
  const began = typeof since === "number" && `since ${moment(wall(since))}`;
  return [began, why].filter(Boolean).join(": ");
}

function deviceCells(name) {
  const health = (key) => tag(state.project.devices[name].signals[key]).value;
  const signals = Object.values(state.project.devices[name].signals);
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
    h("a.strong", { href: url("#/trends", { tag: signals }), title: "Trend its health" }, name),
    [
      flag("online", true, "Online", "Offline"),
      h("small.doubt", () => health("online") === false && ` ${outage(name, inputs, outputs)}`),
    ],
    flag("write_failed", false, "OK", "Failing"),
    state.project.simulated
      ? h("span.quiet", state.project.outside ? "See Control" : "Simulated")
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

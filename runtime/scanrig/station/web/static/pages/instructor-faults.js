// Malfunctions: starting one, and those that are under way or still to come.

import { h, refresh, when } from "../dom.js";
import { duration, notANumber, parseNumber, plain, short, words } from "../format.js";
import { notify } from "../parts/commands.js";
import { card, segments, table } from "../parts/widgets.js";
import { state } from "../state.js";
import { cannotInstruct, elapsed, instruct, parseTime, trainer } from "./instructor-pace.js";

const GROUPS = {
  input: "Sensor",
  either: "Sensor or actuator",
  output: "Actuator",
  plant: "Process",
  device: "Link",
  task: "Separate task",
};
const STARTS = {
  now: ["Now"],
  after: ["After", "Delay", "5min"],
  at: ["At", "Time", "h:mm:ss"],
  when: ["When", "Condition", "an expression over tags, plant.NAME and time"],
};

/** Units made of one template have the same descriptions, so the unit goes before a name. */
function inUnit(name, spell) {
  const at = name.lastIndexOf(".");
  return at < 0 ? spell(name) : `${name.slice(0, at)}: ${spell(name.slice(at + 1))}`;
}

const nameOf = (target) => inUnit(target, (own) => state.project.tags[target]?.description || own);
const kindOf = (kind) => inUnit(kind, words);
const field = (label, control) => h("label.field", h("span", label), control);

/** `kinds` is `faults` of GET /api/trainer. */
export function injectCard(kinds) {
  const group = ([side, label]) => {
    const own = kinds.filter((it) => (it.either_side ? "either" : it.acts_on) === side);
    const options = own.map(({ kind }) => h("option", { value: kind }, kindOf(kind)));
    return own.length > 0 && h("optgroup", { label }, options);
  };
  const kindBox = h("select", { onchange: chooseKind }, Object.entries(GROUPS).map(group));
  const targetBox = h("select", { onchange: refresh });
  // A plant's own malfunction may have the name of a sensor's, so the group decides.
  const chosen = () => {
    const ofPlant = kindBox.selectedOptions[0].parentElement.label === GROUPS.plant;
    return kinds.find((it) => it.kind === kindBox.value && (it.acts_on === "plant") === ofPlant);
  };
  const usual = () => chosen().targets[targetBox.value] ?? {};
  // A valve or a sensor may stick at a place of the instructor's choice, though it has no usual one.
  const sized = () => usual().value !== null || kindBox.value === "stuck";
  const size = h("input", {
    autocomplete: "off",
    inputmode: "decimal",
    disabled: () => !sized(),
    placeholder: () => (usual().value ? short(usual().value) : sized() ? "where it is" : ""),
  });
  const lasts = h("input", { autocomplete: "off", placeholder: "until cleared" });
  let start = "now";
  const moment = h("input", {
    autocomplete: "off",
    required: true,
    disabled: () => start === "now",
    "aria-label": () => STARTS[start][1] ?? "Start",
    placeholder: () => STARTS[start][2],
  });

  function chooseKind() {
    const option = (name) => h("option", { value: name }, nameOf(name) || "The process");
    const before = targetBox.value;
    targetBox.replaceChildren(...Object.keys(chosen().targets).map(option));
    if (before in chosen().targets) targetBox.value = before;
    size.value = "";
    refresh();
  }

  function onsubmit(event) {
    event.preventDefault();
    const { kind, acts_on } = chosen();
    const fault = { kind };
    const key = acts_on === "device" || acts_on === "task" ? acts_on : "tag";
    if (acts_on !== "plant") fault[key] = targetBox.value;
    const typed = size.value.trim();
    const isState = state.project.tags[fault.tag]?.states.includes(typed);
    if (sized() && typed) fault.value = isState ? typed : parseNumber(typed);
    if (Number.isNaN(fault.value)) return notify(notANumber(size.value));
    if (lasts.value.trim()) fault.duration = parseTime(lasts.value);
    const later = start === "when" ? moment.value : parseTime(moment.value);
    instruct({ do: "inject", fault, ...(start !== "now" && { [start]: later }) });
  }

  function chooseStart(key) {
    [start, moment.value] = [key, ""];
  }

  chooseKind();
  const starts = Object.entries(STARTS).map(([key, [label]]) => [key, label]);
  const timing = segments("Starts", starts, () => start, chooseStart);
  for (const button of timing.children) button.type = "button";
  return card(
    "New malfunction",
    h(
      "form.stack.padded",
      { onsubmit },
      h(
        ".fields",
        field("Kind", kindBox),
        field("Of", targetBox),
        field(() => (usual().unit && sized() ? `Value, ${usual().unit}` : "Value"), size),
        field("Lasts", lasts),
      ),
      h("p.quiet", () => `${chosen().description}.`),
      h(
        ".tools.start",
        timing,
        moment,
        h("button.primary", { disabled: cannotInstruct }, "Inject"),
      ),
    ),
    h("span.quiet", "Hidden from the trainee"),
  );
}

export function faultsCard() {
  const cells = ({ name, kind, target, value, began, ends }) => [
    h("strong", kindOf(kind)),
    nameOf(target) || "The process",
    plain(value),
    elapsed(began),
    ends === null ? "When cleared" : elapsed(ends),
    rowButton("Clear", `Clear ${name}`, { do: "clear", name }),
  ];
  return card(
    "Under way",
    table(["Fault", "Of", "Value#", "Since#", "Ends#", "#"], () => trainer().faults ?? [], cells, {
      keyOf: (it) => JSON.stringify(it),
      empty: "The plant is sound.",
    }),
  );
}

export function waitingCard() {
  function cells({ id, at, when: condition, ...does }) {
    const passed = () => at === undefined || at <= trainer().public.time;
    const time = () => (condition && passed() ? "" : `${elapsed(at)} `);
    return [
      h("span", time, condition && ["when ", h("code", condition)]),
      describe(does),
      rowButton("Cancel", `Cancel ${describe(does)}`, { do: "cancel", id }),
    ];
  }
  return card(
    "Still to come",
    table(["Starts", "Event", "#"], () => trainer().waiting ?? [], cells, {
      keyOf: (it) => it.id,
      empty: "Nothing is planned.",
    }),
  );
}

export function truthCard() {
  const { sensors } = state.project;
  const shown = (value) => (typeof value === "number" ? Number(value.toPrecision(5)) : value);
  const reading = (port) => state.tags[sensors[port]];
  const cells = (port) => [
    port in sensors ? nameOf(sensors[port]) : inUnit(port, words),
    () => plain(shown(trainer().truth?.[port])),
    when(
      h("span"),
      () => reading(port)?.quality,
      (quality) =>
        quality === "bad"
          ? h("span.badge", { "data-kind": "bad" }, "Bad")
          : h("span", () => plain(reading(port).state ?? shown(reading(port).value))),
    ),
  ];
  const ports = () => Object.keys(trainer().truth ?? {});
  return card("True values", table(["Signal", "In the plant#", "On the screen#"], ports, cells));
}

function describe({ fault, ramp, act, args, commands = [], ...rest }) {
  const parts = Object.entries(rest).map(([key, value]) => `${words(key)} ${plain(value)}`);
  if (act) parts.push(`Action ${act}${args ? ` with ${plain(args)}` : ""}`);
  for (const { do: does, name = "", ...more } of commands) {
    parts.push(`${words(does)} ${name} ${plain(more)}`.trim());
  }
  if (fault) {
    const { kind, tag, device, value, duration: lasts } = fault;
    const of = (tag ?? device) ? ` (${nameOf(tag ?? device)})` : "";
    const size = value === undefined ? "" : `, ${short(value)}`;
    parts.push(`${kindOf(kind)}${of}${size}${lasts ? `, for ${duration(lasts)}` : ""}`);
  }
  return parts.join("; ") + (ramp ? `, over ${duration(ramp)}` : "");
}

function rowButton(text, label, body) {
  const onclick = () => instruct(body);
  return h("button", { "aria-label": label, disabled: cannotInstruct, onclick }, text);
}

// Alarms: their order, their symbols and their buttons.

import { h, s } from "../dom.js";
import { may, state } from "../state.js";
import { settling, steady } from "./commands.js";

export const PRIORITIES = ["critical", "high", "medium", "low"];

const ANNOUNCED = ["unacknowledged", "acknowledged", "returned"];
// Shape and number say the same as the colour, for those who cannot tell the colours apart.
const SHAPES = {
  critical: "M2 2h20v20H2z",
  high: "M12 1l11.5 21H.5z",
  medium: "M12 .5L23.5 12 12 23.5.5 12z",
  low: "M12 1.5a10.5 10.5 0 1 0 .01 0z",
};

/** An alarm's declaration and its present state. */
export const alarm = (name) => ({
  name,
  state: "normal",
  message: state.project.alarms[name]?.description,
  ...state.project.alarms[name],
  ...state.status.alarms[name],
});

export const isAnnounced = (it) => ANNOUNCED.includes(it.state);
export const needsAcknowledging = (it) => ["unacknowledged", "returned"].includes(it.state);

// What else comes up with a lost link or a bad signal is most likely its consequence.
const isCause = (it) => /\.(offline|bad)$/.test(it.name);

const urgency = (a, b) =>
  (b.state === "unacknowledged") - (a.state === "unacknowledged") ||
  b.active - a.active ||
  PRIORITIES.indexOf(a.priority) - PRIORITIES.indexOf(b.priority) ||
  isCause(b) - isCause(a) ||
  b.raised_at - a.raised_at;

let digested = {};

/** Worked out once for each frame: in a flood, every readout asks. */
function digest() {
  const source = state.status.alarms;
  if (digested.source === source) return digested;
  const all = Object.keys(source).map(alarm).sort(urgency);
  const [shown, byTag] = [all.filter(isAnnounced), new Map()];
  for (const priority of PRIORITIES) {
    for (const it of shown.filter((one) => one.active && one.priority === priority)) {
      for (const tag of it.tags ?? []) if (!byTag.has(tag)) byTag.set(tag, it);
    }
  }
  return (digested = { source, all, shown, byTag });
}

/** The alarms that are not normal, the most urgent first. */
export const abnormal = () => digest().all;

/** Those of them that the operator is meant to see. */
export const announced = () => digest().shown;

/** The active alarm of highest priority about a tag. A setpoint that it compares with has none. */
export const alarmOn = (tag) =>
  state.project.tags[tag]?.writable ? undefined : digest().byTag.get(tag);

/** The symbol of a priority. It flashes while `alarmState()` is "unacknowledged". */
export function symbol(priority, alarmState = "acknowledged") {
  return s(
    "svg.priority",
    {
      viewBox: "0 0 24 24",
      role: "img",
      "aria-label": `${priority} priority`,
      "data-priority": priority,
      "data-state": alarmState,
    },
    s("path", { d: SHAPES[priority] }),
    s("text", { x: 12, y: priority === "high" ? 19.5 : 16.5 }, PRIORITIES.indexOf(priority) + 1),
  );
}

export function acknowledgeButton(name) {
  const attributes = {
    hidden: () => !needsAcknowledging(alarm(name)),
    disabled: () => !may("operator") || settling(),
    onclick: () => steady({ do: "acknowledge", name }),
  };
  return h("button", attributes, "Acknowledge");
}

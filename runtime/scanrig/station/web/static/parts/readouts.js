// A tag on the screen: its value, its bar, and all that is abnormal about it.

import { each, h } from "../dom.js";
import { number, short, words } from "../format.js";
import { state, tag } from "../state.js";
import { alarm, alarmOn, symbol } from "./alarms.js";
import { notConfirmed, unconfirmed } from "./confirmation.js";
import { icon } from "./icons.js";
import { waitingText, wordsOf } from "./naming.js";
import { opener } from "./opening.js";
import { bandOf, declared, normalOf, scaleOf, titleOf } from "./wiring.js";

const HOLDS = {
  force: "Forced",
  manual: "Set by hand, in manual",
  range: "At the end of its range",
  "rate limit": "Moving at its rate limit",
  stopped: "At its safe value, since control is stopped",
  "hold on bad data": "Holding its last value on bad data",
  calibration: "Held for a calibration",
  "safe on bad data": "At its safe value, on bad data",
};
const BADGES = {
  bad: ["BAD", "Bad quality"],
  calibrating: ["CAL", "Being calibrated"],
  uncertain: ["?", "Uncertain quality"],
  unconfirmed: ["UNCONFIRMED", "Not confirmed by its device"],
  pending: ["…", "Waiting for its device to confirm"],
  forced: ["F", "Forced"],
  manual: ["M", "In manual"],
  waiting: ["WAITING", "A request is waiting"],
  safe: ["SAFE", "At its safe value"],
  held: ["HOLD", "Held"],
};

/** The whole number that a device is sent: a half goes to the even one. */
const asSent = (value) => (Math.abs(value % 1) === 0.5 ? 2 * Math.round(value / 2) : Math.round(value));

/** A function that spells this tag's values, always with the same digits. */
export function speller(name, [off, on] = wordsOf(name)) {
  const scale = scaleOf(name);
  const size = scale ? Math.max(...scale.map(Math.abs)) : undefined;
  const one = (value) =>
    declared(name).whole ? number(asSent(value), 1000) : number(value, size);
  return (value) => {
    if (value === null || value === undefined) return "– – –";
    if (typeof value === "boolean") return value ? on : off;
    if (!Array.isArray(value)) return declared(name).states?.[value] ?? one(value);
    if (value.length <= 2) return value.map(one).join(" | ");
    return `${one(Math.min(...value))} … ${one(Math.max(...value))}`;
  };
}

/** Like `speller`, with the unit after the value. */
export function spellerWithUnit(name, states) {
  const spell = speller(name, states);
  return (value) => `${spell(value)} ${declared(name).unit}`.trim();
}

/** The value and its unit. A bad tag shows no number at all. */
export function value(name, states) {
  const spell = speller(name, states);
  return h(
    "span.value",
    { "data-tag": name, "data-quality": () => tag(name).quality },
    h("b", () => spell(tag(name).value)),
    declared(name).unit && h("small", declared(name).unit),
  );
}

/** The interlock that holds a tag, if one does. */
export const interlockOn = (name) => state.status.holds[name]?.match(/^interlock (.+)/)?.[1];

const isCalibrating = (name) => / is being calibrated(,|$)/.test(tag(name).reason);
/** Whether a tag has no value only because of a calibration, or for want of a first sample. */
const isForLab = (name) => isCalibrating(name) || tag(name).reason === "no sample yet";

/** In a sentence, why a tag is not simply what its source says. */
export function explanation(name) {
  const { quality, reason } = tag(name);
  const output = unconfirmed(name);
  if (output && !output.pending) {
    const doubt = notConfirmed(name, spellerWithUnit(name));
    const lock = interlockOn(name) ? ` Interlock ${interlockOn(name)} asks for this value.` : "";
    return `${doubt.replace("n", "N")} (${output.device}: ${output.reason}).${lock}`;
  }
  if (isForLab(name)) return `No value: ${reason}`;
  if (quality !== "good") return `${words(quality)} quality: ${reason}`;
  const [cause, lock] = [state.status.holds[name], interlockOn(name)];
  if (lock) {
    const why = [state.project.interlocks[lock].description, state.status.interlocks[lock]?.reason];
    return `Held by interlock ${lock}: ${why[0] ? `${why[0]} (${why[1]})` : why[1]}`;
  }
  if (cause?.startsWith("valve group")) return `Kept shut by ${cause}`;
  return cause ? (HOLDS[cause] ?? words(cause)) : "";
}

/** Small marks for quality, force, manual, interlock and alarm; `brief` where room is short. */
export function badges(name, brief = false) {
  function keys() {
    const [{ quality }, { forces, manual, holds }] = [tag(name), state.status];
    const doubt = unconfirmed(name) && (unconfirmed(name).pending ? "pending" : "unconfirmed");
    if (!state.connected || state.status.control === "down")
      return doubt === "unconfirmed" ? ["bad", doubt] : ["bad"];
    const [cause, raised] = [holds[name] ?? "", alarmOn(name)];
    return [
      raised && `alarm ${raised.name}`,
      doubt || (quality !== "good" && !isForLab(name) && quality),
      isCalibrating(name) && "calibrating",
      forces[name] && "forced",
      manual.includes(name) && "manual",
      waitingText(name) && "waiting",
      interlockOn(name) && "interlock",
      !doubt && /^(safe|stopped)/.test(cause) && "safe",
      !doubt && !waitingText(name) && /^(hold|valve group|calibration)/.test(cause) && "held",
    ].filter(Boolean);
  }
  function badge(key) {
    if (key.startsWith("alarm "))
      return symbol(alarm(key.slice(6)).priority, () => alarm(key.slice(6)).state);
    const [text, label] = BADGES[key] ?? [icon("lock"), "Held by an interlock"];
    const title = () => (key === "waiting" ? waitingText(name) : explanation(name)) || label;
    const mark = brief && key === "unconfirmed" ? "?" : text;
    return h("span.badge", { "data-kind": key, role: "img", "aria-label": label, title }, mark);
  }
  return each(h("span.badges"), keys, badge);
}

/** A moving analog indicator, with the normal range and an optional `setpoint()`. */
export function bar(name, setpoint) {
  const [scale, band, { kind, output }] = [scaleOf(name), bandOf(name), declared(name)];
  if (!scale || kind !== "number") return undefined;
  const [low, high] = scale;
  const place = (at) =>
    `${(100 * Math.min(Math.max((at - low) / (high - low), 0), 1)).toFixed(1)}%`;
  const marker = (selector, read) =>
    h(selector, { hidden: () => typeof read() !== "number", "--at": () => place(read()) });
  const now = () => tag(name).value;
  const fixed = normalOf(name);
  function normal() {
    const middle = band && tag(band.around).value;
    return typeof middle === "number" ? [middle - band.within, middle + band.within] : fixed;
  }
  const end = (side) => () => normal() && place(normal()[side]);
  return h(
    "span.bar",
    {
      "aria-hidden": true,
      "data-quality": () => tag(name).quality,
      "data-priority": () => alarmOn(name)?.priority,
    },
    h("small", short(low)),
    h(
      "span.track",
      (band || fixed) &&
        h("i.normal", { hidden: () => !normal(), "--from": end(0), "--to": end(1) }),
      output && marker("i.fill", now),
      setpoint && marker("i.target", setpoint),
      marker("i.pointer", now),
    ),
    h("small", () => normal() && `normal ${normal().map(short).join(" to ")}`),
    h("small", short(high)),
  );
}

/** A remark under an output, which takes no room while `text()` is empty. */
export const doubtLine = (text) => h("small.doubt", { hidden: () => !text() }, text);

/** A line for a tag, which opens its faceplate. */
export function row(name) {
  return opener(
    "button.row",
    { tag: name },
    h("span.name", { title: `${name}: ${titleOf(name)}` }, titleOf(name)),
    badges(name),
    value(name),
    bar(name),
    declared(name).output && doubtLine(() => notConfirmed(name, spellerWithUnit(name))),
  );
}

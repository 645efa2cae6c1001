// A controller on the screen: measurement, setpoint, outputs and mode.

import { h } from "../dom.js";
import { state, tag } from "../state.js";
import { notConfirmed } from "./confirmation.js";
import { opener } from "./opening.js";
import { badges, bar, doubtLine, speller, spellerWithUnit, value } from "./readouts.js";
import { declared, loopOf, titleOf } from "./wiring.js";

export const modeOf = (name) => state.status.blocks[name].mode;

/** Whether a block follows a setpoint of its own, having left the cascade. */
export const isLocal = (name) =>
  "local_sp" in state.status.blocks[name] && modeOf(name) !== "cascade";

/** The setpoint that a block follows just now. */
export const setpointOf = (name, sp) =>
  isLocal(name) && state.connected ? state.status.blocks[name].local_sp : tag(sp).value;

/** The measurement, large, beside the setpoint, and over a bar that shows both. */
export function measurement(name) {
  const { pv, sensor, sp, fixed, target } = loopOf(name);
  if (!pv) return undefined;
  // A constant has no unit or range of its own, so it is spelt as the measurement is.
  const like = fixed === undefined ? sp : pv;
  const [setpoint, spell] = [() => fixed ?? setpointOf(name, sp), speller(like)];
  return h(
    "span.measurement",
    h("span.pv", h("abbr", { title: "Measurement" }, "PV"), value(pv), badges(sensor)),
    like &&
      h(
        "span.sp",
        h("abbr", { title: "Setpoint" }, "SP"),
        h(
          "span.value",
          { "data-quality": () => (setpoint() === null ? "bad" : "good") },
          h("b", () => spell(setpoint())),
          h("small", declared(like).unit),
        ),
        sp && h("span", { hidden: () => isLocal(name) }, badges(sp)),
      ),
    // A smoothed setpoint is not yet, or in manual not at all, what the operator asked for.
    target &&
      target !== sp &&
      h(
        "span.sp",
        { hidden: () => isLocal(name) },
        h("abbr", { title: "Where the setpoint is to go" }, "Target"),
        value(target),
        badges(target),
      ),
    bar(pv, like && setpoint),
  );
}

/** A summary of a loop, which opens its faceplate. */
export function loopTile(name) {
  const block = state.project.blocks[name];
  // Whatever the block's mode is, the loop is open while all that it drives is set by hand.
  const { outputs } = loopOf(name);
  const isOpen = () => outputs.length > 0 && outputs.every((it) => state.status.own_manual[it]);
  const mode = () => (!state.connected ? "?" : isOpen() ? "manual" : modeOf(name));
  const doubt = (it) => doubtLine(() => notConfirmed(it, spellerWithUnit(it)));
  const output = (it) =>
    h("span.row", h("span.name", titleOf(it)), badges(it), value(it), doubt(it));
  return opener(
    "button.loop",
    { block: name },
    h(
      "span.title",
      h("strong", block.description || name),
      block.modes.length > 0 && h("span.mode", { "data-mode": mode }, mode),
    ),
    measurement(name),
    outputs.map(output),
  );
}

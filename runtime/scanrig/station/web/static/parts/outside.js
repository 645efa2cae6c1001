// What the pages say while an outside controller, such as a PLC, is in control of a demo's plant.

import { h } from "../dom.js";
import { state } from "../state.js";
import { command } from "./commands.js";
import { pushButton } from "./entries.js";
import { declared, titleOf } from "./wiring.js";

/**
 * `status.trainer.public.outside`.
 * @typedef {object} Outside
 * @property {"waiting" | "talking" | "silent"} state
 * @property {string} text The state, in a sentence.
 * @property {string[]} where A sentence for the places at which the plant listens, or writes.
 * @property {string[]} troubles What the plant or the controller has refused.
 * @property {string[]} clock What the controller is told of the clock.
 * @property {Record<string, string>} cannot Why each of these instructions is refused.
 * @property {string} put_back Not empty once the plant has gone back without the controller.
 */

/** @returns {Outside | undefined} */
export const outside = () => state.status.trainer?.public.outside;

/** The strip that says who is in control, and whether it is there. */
export function outsideStrip() {
  return h(
    "section.outside",
    {
      "aria-label": "Outside controller",
      "data-state": () => outside()?.state,
      hidden: () => !state.connected,
    },
    h("strong", { role: "status" }, () => outside()?.text),
    h("span", () => outside()?.where.join(" ")),
    h("span", { hidden: () => !outside()?.troubles.length }, () => outside()?.troubles[0]),
  );
}

/**
 * Whether an engineer may force a tag. Only the plant's side of an outside controller can be.
 * @param {string} name
 */
export const canForce = (name) => state.project.outside?.forceable.includes(name) ?? true;

/**
 * The part of a tag's faceplate that is there only with an outside controller.
 * @param {string} name
 */
export function outsidePart(name) {
  if (!state.project.outside) return undefined;
  const { input, output, writable, kind } = declared(name);
  if (output) return h("p.quiet", "The outside controller writes it.");
  if (!(input && writable && kind === "bool")) return undefined;
  const press = () => command({ do: "act", name: `${name}.press` });
  return h(".tools", pushButton(titleOf(name), press), h("span.quiet", "for a second, or hold it:"));
}

/** The line that names the project's alarms that the station cannot raise. */
export function blindAlarms() {
  const names = state.project.outside?.blind_alarms ?? [];
  const text = `Not watched here, since they read what is inside the outside controller: `;
  return names.length > 0 && h("p.quiet", text, names.join(", "), ".");
}

/** What the controller knows of the pace, in a sentence. */
export function paceRemark() {
  const told = outside()?.clock ?? [];
  return told.length
    ? `The outside controller is told the clock (${told.join(", ")}); its program must follow it.`
    : "Freeze and speed act on the plant alone. The outside controller’s timers run on in real time.";
}

/**
 * Why an instruction is refused, as a sentence.
 * @param {string} instruction
 */
export function whyNot(instruction) {
  const why = outside()?.cannot[instruction] ?? "";
  return why && `${why[0].toUpperCase()}${why.slice(1)}.`;
}

/** What to add to a question about putting the plant back. */
export const alone = () =>
  state.project.outside ? " The outside controller is not put back with the plant." : "";

// What a demo's scenario does to the controller, so that no change comes out of nowhere.

import { clock, duration } from "../format.js";
import { state } from "../state.js";
import { told } from "./naming.js";

/** A command is announced so many real seconds before it is given. */
const NOTICE = 300;

/**
 * A scenario's command, with a bool's values in the tag's own words.
 * @param {{ name: string, text: string }} command
 */
export const worded = ({ name, text }) =>
  text.replace(/(?<= (?:from|to) )(true|false)\b/g, (flag) => told(name, flag === "true"));

/** In a sentence, the command that is about to come, or else the last one, or "". */
export function scenarioNews() {
  const { time, speed, exercise, scenario } = state.status.trainer?.public ?? {};
  const { next, last } = scenario ?? {};
  if (next && next.time - time <= NOTICE * speed) {
    const left = duration(Math.max(Math.ceil(next.time - time), 0));
    return `Scenario will ${worded(next)} in ${left}`;
  }
  // What sets the scene is no news.
  if (!last || last.time <= (exercise?.begins ?? 0)) return "";
  // The header is short of room, and the log has the value from before.
  const brief = worded(last).replace(/ from .* to /, " to ");
  // It must not read as a request to the operator.
  const done = brief.replace(/^give /, "gave ");
  return `Scenario: ${done}, at ${clock(state.status.time - time + last.time)}`;
}

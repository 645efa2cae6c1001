// The parts of a score, while an exercise runs and afterwards.

import { h } from "../dom.js";
import { duration, short } from "../format.js";
import { table } from "../parts/widgets.js";

const MEASURES = { limit: "outside", acknowledge: "at the slowest" };

/** `parts()` gives the `parts` of a score. */
export function scoreTable(parts) {
  const places = () => parts().map((part, at) => [at, part.description]);
  function cells([at, description]) {
    const { kind, good, bad, points } = parts()[at];
    const amount = (value) => (kind === "trips" ? String(value) : duration(value));
    const measure = (value) => MEASURES[kind] ?? (value === 1 ? "trip" : "trips");
    const present = (key) => parts()[at]?.[key] ?? 0;
    return [
      description,
      () => `${amount(present("measured"))} ${measure(present("measured"))}`,
      h("span.quiet", `${amount(good)} / ${amount(bad)}`),
      h(
        "span",
        h("b", () => short(Math.round(10 * present("earned")) / 10)),
        ` of ${short(points)}`,
      ),
    ];
  }
  return table(["Goal", "Result#", "All / no points at#", "Points#"], places, cells, {
    keyOf: (place) => place.join(" "),
  });
}

/** How a debrief ended, in a word or two. */
export const verdict = ({ passed, complete }) =>
  passed ? "Passed" : complete ? "Not passed" : "Ended early";

/** Whose it is. */
export const traineeOf = ({ trainee, users }) => trainee ?? users.join(", ");

/** A briefing or a lesson. An empty line parts its paragraphs. */
export const prose = (text) =>
  h(
    ".stack.prose",
    text.split(/\n\s*\n/).map((paragraph) => h("p", paragraph)),
  );

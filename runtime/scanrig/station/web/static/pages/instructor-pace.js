// The simulation's clock: reading it, running it, and taking it back.

import { post } from "../api.js";
import { h, live } from "../dom.js";
import { short } from "../format.js";
import { attempt, notify } from "../parts/commands.js";
import { icon } from "../parts/icons.js";
import { outside, paceRemark, whyNot } from "../parts/outside.js";
import { card, confirm, segments } from "../parts/widgets.js";
import { may, state } from "../state.js";

const SPEEDS = [0.1, 0.5, 1, 2, 5, 10, 30, 100, 300, 1000];
const STEPS_BACK = [10, 60, 300, 1800];
const [PLAY, PAUSE, STEP] = ["M7 5l12 7-12 7z", "M8 5v14M16 5v14", "M6 5l9 7-9 7zM18 5v14"];

/** The trainer's status. All but `public` is there for engineers only. */
export const trainer = () => state.status.trainer ?? { public: { time: 0 } };

/** Give an instruction, such as `{ do: "step" }`. Resolves to the change, if it was made. */
export const instruct = (body) => attempt(post("/api/trainer", body));

const cannotPace = () => (outside() ? !may("engineer") : cannotInstruct());

export const cannotInstruct = () =>
  !may("engineer") || trainer().public.exercise?.phase === "preparing";

/** A time on the simulation's clock, as 1:05:09. A fast project's has decimals. */
export function elapsed(time, period = shortestPeriod()) {
  const digits = Math.min(Math.max(Math.ceil(-Math.log10(period)), 0), 6);
  const [whole, fraction] = time.toFixed(digits).split(".");
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  const text = `${Math.floor(whole / 3600)}:${two((whole / 60) % 60)}:${two(whole % 60)}`;
  return fraction ? `${text}.${fraction}` : text;
}

/** "1:05:09" as seconds. Anything else, such as "5min", is for the station to read. */
export function parseTime(text) {
  const typed = text.trim().replace(",", ".");
  const parts = /^(\d+):(\d\d?)(?::(\d\d?(?:\.\d+)?))?$/.exec(typed);
  return parts ? parts[1] * 3600 + parts[2] * 60 + Number(parts[3] ?? 0) : typed;
}

const shortestPeriod = () => Math.min(...Object.values(state.project.tasks).map((it) => it.period));

/** One button, so that the focus stays on it from run to freeze. */
export function runButton() {
  const frozen = () => trainer().public.frozen;
  return h(
    "button.primary.run",
    { disabled: cannotPace, onclick: () => instruct({ do: "pace", frozen: !frozen() }) },
    h("span", { hidden: () => !frozen() }, icon(PLAY)),
    h("span", { hidden: frozen }, icon(PAUSE)),
    () => (frozen() ? "Run" : "Freeze"),
  );
}

export function paceCard() {
  const pace = () => trainer().public;
  function reached() {
    const { frozen, speed, reached } = pace();
    if (frozen) return "Frozen";
    if (outside()?.state === "waiting") return "Waiting for the controller";
    const figure = `${short(Number(reached?.toPrecision(3)))}× real time`;
    return reached < speed ? `${figure}; this computer cannot reach ${short(speed)}×` : figure;
  }
  const step = { disabled: () => Boolean(outside()) || cannotInstruct(), onclick: () => instruct({ do: "step" }) };
  return card("Pace", [
    h(
      ".pace.padded",
      h(
        ".reading",
        h("b", { role: "timer", "aria-label": "Simulated time" }, () => elapsed(pace().time)),
        h("span.quiet", reached),
      ),
      h(".tools", runButton(), h("button", step, icon(STEP), "One scan")),
      segments(
        "Speed",
        SPEEDS.map((speed) => [speed, `${speed}×`]),
        () => pace().speed,
        (speed) => instruct({ do: "pace", speed }),
        cannotPace,
      ),
    ),
    state.project.outside && h("p.quiet.padded", paceRemark, " ", () => whyNot("step")),
    h(
      "p.problem.padded",
      { role: "alert", hidden: () => !trainer().trouble },
      () => `Frozen, since ${trainer().trouble}. ${trainer().remedy}`,
    ),
  ]);
}

export function backtrackCard() {
  if (state.project.outside) {
    const putBack = h("p.problem", { hidden: () => !outside()?.put_back }, () => outside()?.put_back);
    return card("Backtrack", h(".stack.padded", h("p.quiet", () => whyNot("backtrack")), putBack));
  }
  const [now, earliest] = [() => trainer().public.time, () => trainer().earliest ?? 0];
  const input = h("input", {
    "aria-label": "Time to go back to",
    placeholder: "h:mm:ss",
    autocomplete: "off",
  });
  const slider = h("input", {
    type: "range",
    "aria-label": "Choose a time",
    step: "any",
    min: earliest,
    max: now,
    oninput: () => (input.value = elapsed(slider.valueAsNumber)),
  });
  // Until a time is chosen, the slider rests at the present.
  live(slider, () => input.value || (slider.value = now()));
  async function goBack(to) {
    const shown = typeof to === "number" ? elapsed(to) : to;
    const detail = "Plant, controller, alarms and score go back, and the history after it is lost.";
    if (!(await confirm(`Go back to ${shown}?`, detail, "Go back"))) return;
    if (await instruct({ do: "backtrack", to })) input.value = "";
  }
  function onsubmit(event) {
    event.preventDefault();
    if (input.value.trim()) goBack(parseTime(input.value));
    else notify("Type a time like 0:12:30, or choose one with the slider.");
  }
  const back = (seconds) =>
    h(
      "button",
      {
        type: "button",
        disabled: () => cannotInstruct() || now() - seconds < earliest(),
        onclick: () => goBack(now() - seconds),
      },
      seconds < 60 ? `−${seconds} s` : `−${seconds / 60} min`,
    );
  return card(
    "Backtrack",
    h(
      "form.stack.padded",
      { onsubmit },
      h(
        ".span",
        h("time", () => elapsed(earliest())),
        slider,
        h("time", () => elapsed(now())),
      ),
      h(
        ".tools",
        STEPS_BACK.map(back),
        h(".entry", input, h("button", { disabled: cannotInstruct }, "Backtrack")),
      ),
    ),
  );
}

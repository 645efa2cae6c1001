// The briefing of the present exercise, the exercises to start, and the debriefs of past ones.

import { get } from "../api.js";
import { h, live, onChange, refresh, when } from "../dom.js";
import { duration, moment, short } from "../format.js";
import { alone, outside } from "../parts/outside.js";
import { card, confirm, table } from "../parts/widgets.js";
import { hasRole, may, state } from "../state.js";
import { prose, traineeOf, verdict } from "./debrief-score.js";
import { cannotInstruct, instruct, runButton, trainer } from "./instructor-pace.js";

const present = () => trainer().public.exercise;

export async function render() {
  const offered = hasRole("engineer") && (await get("/api/trainer/exercises"));
  return h(".page.exercises", briefingCard(), offered && startCard(offered), debriefsCard());
}

/** Ask again whenever the key changes, or the connection is back. */
function following(element, path, key, take) {
  let turn = 0;
  async function read() {
    const mine = ++turn;
    const answer = await get(path).catch(() => undefined);
    if (mine !== turn || answer === undefined) return;
    take(answer);
    refresh();
  }
  return live(
    element,
    onChange(() => `${state.connected} ${state.timeline} ${key()}`, read),
  );
}

function briefingCard() {
  let told;
  const content = when(
    h("div"),
    () => (told && present() ? JSON.stringify(told) : "none"),
    (key) =>
      key === "none"
        ? h("p.empty", "No exercise is under way.")
        : h(".briefing.padded", h(".stack", h("h2", told.title), prose(told.briefing)), progress(told)),
  );
  const take = (answer) => (told = answer);
  return following(card("Briefing", content), "/api/trainer/briefing", () => present()?.title, take);
}

function progress({ pass_mark }) {
  const it = () => present() ?? {};
  const done = () => (it().phase === "finished" ? it().ends : trainer().public.time) - it().begins;
  const length = () => it().ends - it().begins;
  function phase() {
    if (it().phase === "preparing" && outside()) {
      return `Preparing: ${duration(Math.ceil(-done()))} of plant time to the hand-over`;
    }
    if (it().phase !== "running") return it().phase === "finished" ? "Finished" : "Preparing…";
    if (!trainer().public.frozen) return "Running";
    return done() > 0 ? "Frozen" : "Ready to begin";
  }
  const left = () =>
    it().phase === "running" ? `${duration(Math.ceil(length() - done()))} left. ` : "";
  async function finish() {
    const detail = "It gets a debrief, but does not pass.";
    if (await confirm("End the exercise now?", detail, "End it")) instruct({ do: "finish" });
  }
  const over = () => it().phase === "finished";
  return h(
    ".stack.progress",
    h("strong", { role: "status" }, phase),
    h("progress", { "aria-label": "Progress", max: length, value: () => Math.max(done(), 0) }),
    h("p.quiet", left, `The pass mark is ${short(pass_mark)} %.`),
    h("p.quiet", { hidden: () => !it().trainee }, () => `Trainee: ${it().trainee}`),
    hasRole("engineer") &&
      h(
        ".tools",
        { hidden: over },
        runButton(),
        h("button", { disabled: cannotInstruct, onclick: finish }, "End early"),
      ),
    h(
      "a.button",
      { hidden: () => !over(), href: () => `#/debrief?number=${it().debrief}` },
      "Read the debrief",
    ),
  );
}

function startCard(offered) {
  const trainee = h("input", {
    "aria-label": "Trainee",
    placeholder: "Trainee’s user name",
    autocomplete: "off",
    maxlength: 64,
  });
  function button(text, label, exercise) {
    async function onclick() {
      const { phase, begins } = present() ?? {};
      const isRunning = phase === "running" && trainer().public.time > begins;
      const ends = isRunning ? "The exercise under way ends early, and gets its debrief. " : "";
      const detail = `${ends}The plant starts over. Its history and the named snapshots stay.${alone()}`;
      if (!(await confirm(`${label}?`, detail, "Start"))) return;
      instruct({ do: "start", exercise, trainee: trainee.value.trim() || null });
    }
    return h("button", { "aria-label": label, disabled: () => !may("engineer"), onclick }, text);
  }
  const cells = ({ name, title, length, speed, problem, warnings }) =>
    problem
      ? [h("div", h("strong", name), h("p.problem", problem)), "", "", "", ""]
      : [
          h("div", h("strong", title), warnings.map((it) => h("p.problem", `Warning: ${it}`))),
          duration(length),
          `${short(speed)}×`,
          duration(length / speed),
          button("Start", `Start “${title}”`, name),
        ];
  return card(
    "Exercises",
    table(["Title", "Plant time#", "Speed#", "Takes#", "#"], () => offered, cells, {
      empty: "This project has none. They are files exercise-NAME.toml, in a folder named like it.",
    }),
    [trainee, button("Free run", "Start a free run of the project’s own scenario", null)],
  );
}

function debriefsCard() {
  let debriefs = [];
  const cells = (it) => [
    h("a", { href: `#/debrief?number=${it.number}` }, `${it.number}. ${it.title}`),
    traineeOf(it),
    h("time", moment(it.written)),
    verdict(it),
    h("b", `${short(it.score)} %`),
  ];
  const list = table(["Exercise", "Trainee", "Written", "Result", "Score#"], () => debriefs, cells, {
    keyOf: (it) => it.number,
    empty: "There is none yet.",
  });
  const take = (answer) => (debriefs = answer);
  return following(card("Debriefs", list), "/api/trainer/debriefs", () => present()?.debrief, take);
}

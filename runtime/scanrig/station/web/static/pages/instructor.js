// The instructor's desk: pace, backtrack, snapshots and malfunctions.

import { get } from "../api.js";
import { h, live, onChange, refresh, when } from "../dom.js";
import { moment } from "../format.js";
import { alone } from "../parts/outside.js";
import { card, confirm, table } from "../parts/widgets.js";
import { scoreTable } from "./debrief-score.js";
import { faultsCard, injectCard, truthCard, waitingCard } from "./instructor-faults.js";
import {
  backtrackCard,
  cannotInstruct,
  elapsed,
  instruct,
  paceCard,
  trainer,
} from "./instructor-pace.js";

export async function render() {
  const { faults, snapshots } = await get("/api/trainer");
  const scored = () => trainer().public.exercise?.title;
  return h(
    ".page.instructor",
    paceCard(),
    h(
      ".halves",
      h(".page", injectCard(faults), faultsCard(), waitingCard(), leftOutCard(), truthCard()),
      h(".page", when(h(".stack"), scored, scoreCard), backtrackCard(), snapshotsCard(snapshots)),
    ),
  );
}

function leftOutCard() {
  const lines = trainer().left_out ?? [];
  const content = h(".stack.padded", lines.map((it) => h("p.quiet", it)));
  return lines.length > 0 && card("Left out of a free run", content);
}

function scoreCard(title) {
  const score = () => trainer().score ?? { score: 0, parts: [] };
  return card(
    "Score so far",
    scoreTable(() => score().parts),
    [h("a", { href: "#/exercises" }, title), h("strong", () => `${score().score} %`)],
  );
}

function snapshotsCard(snapshots) {
  const name = h("input", {
    "aria-label": "Name of the snapshot",
    placeholder: "Name",
    autocomplete: "off",
    required: true,
    maxlength: 64,
  });
  const trainee = h("input", {
    "aria-label": "Trainee who goes on",
    placeholder: "User name; empty for whoever acts",
    autocomplete: "off",
    maxlength: 64,
  });
  const whose = (label) => (label === "Restore" && trainee.value.trim()) || undefined;
  async function onsubmit(event) {
    event.preventDefault();
    if (await instruct({ do: "save", name: name.value })) name.value = "";
  }
  const button = (label, snapshot, detail, unusable) =>
    h(
      "button",
      {
        "aria-label": `${label} ${snapshot}`,
        disabled: () => unusable || cannotInstruct(),
        onclick: async () =>
          (await confirm(`${label} “${snapshot}”?`, detail, label)) &&
          instruct({ do: label.toLowerCase(), name: snapshot, trainee: whose(label) }),
      },
      label,
    );
  const cells = (it) => [
    h("div", h("strong", it.name), it.problem && h("p.problem", it.problem)),
    it.time === undefined ? "" : elapsed(it.time),
    it.saved && h("time", moment(it.saved)),
    h(
      ".tools",
      button("Restore", it.name, `The present is lost, unless you save it first.${alone()}`, !!it.problem),
      button("Delete", it.name, "This cannot be undone."),
    ),
  ];
  const list = table(["Name", "Time#", "Saved#", "#"], () => snapshots, cells, {
    keyOf: (it) => `${it.name} ${it.saved}`,
    empty: "None is saved.",
  });
  async function read() {
    snapshots = (await get("/api/trainer").catch(() => ({ snapshots }))).snapshots;
    refresh();
  }
  const save = h("button", { disabled: cannotInstruct }, "Save");
  const restoreFor = h(
    "label.field.padded",
    { hidden: () => !snapshots.length },
    h("span", "Restore an exercise for"),
    trainee,
  );
  return live(
    card("Snapshots", [list, restoreFor], h("form.entry", { onsubmit }, name, save)),
    onChange(() => trainer().revision, read),
  );
}

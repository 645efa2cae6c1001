// The pieces that every page is made of.

import { each, h, live, refresh, when } from "../dom.js";
import { state } from "../state.js";
import { icon } from "./icons.js";

const NOTICE_SHOWN_FOR = 12_000;

/** Where messages appear. The frame and the login put it on the page. */
export const notices = h(".notices", { role: "alert" });

/** Show a message for a while, or with `lasting` until it is dismissed or the next one comes. */
export function notify(text, lasting = false) {
  const notice = h(
    ".notice",
    h("p", text),
    iconButton("close", "Dismiss", () => notice.remove()),
  );
  notices.replaceChildren(notice);
  if (!lasting) setTimeout(() => notice.remove(), NOTICE_SHOWN_FOR);
}

/** A titled panel. `tools` go to the right of the title. */
export function card(title, content, tools) {
  return h(
    "section.card",
    { "aria-label": title },
    h("header", h("h2", title), tools && h(".tools", tools)),
    content,
  );
}

/**
 * A live table. `cells(item)` gives a row's cells. A heading that ends in "#" is for numbers, and
 * one that ends in "~" is for a column that a narrow screen leaves out.
 */
export function table(headings, items, cells, { keyOf, empty = "Nothing to show." } = {}) {
  const kind = (column) => ({ "#": ".numeric", "~": ".minor" })[headings[column].at(-1)] ?? "";
  const heading = (text, column) =>
    h(`th${kind(column)}`, { scope: "col" }, text.replace(/[#~]$/, ""));
  const row = (item) =>
    h(
      "tr",
      cells(item).map((cell, column) => h(`td${kind(column)}`, [cell])),
    );
  const body = each(h("tbody"), items, row, keyOf);
  return h(
    ".scroll",
    h("table", h("thead", h("tr", headings.map(heading))), body),
    h("p.empty", { hidden: () => items().length > 0 }, empty),
  );
}

/**
 * Buttons of which one is pressed. `choices` are pairs of a value and its label.
 * @param {boolean | (() => boolean)} disabled
 */
export function segments(label, choices, chosen, choose, disabled = false) {
  const button = ([value, text]) => {
    const onclick = () => {
      choose(value);
      refresh();
    };
    return h("button", { "aria-pressed": () => chosen() === value, disabled, onclick }, text);
  };
  return h(".segments", { role: "group", "aria-label": label }, choices.map(button));
}

/** A button that shows only an icon. */
export function iconButton(name, label, onclick, attributes = {}) {
  const named = { "aria-label": label, title: label, onclick, ...attributes };
  return h("button.square", named, icon(name));
}

/** A search box, and a test of whether any of some texts holds what is typed in it. */
export function filter(label) {
  const box = h("input", { type: "search", placeholder: label, "aria-label": label });
  box.addEventListener("input", refresh);
  const matches = (...texts) => texts.join(" ").toLowerCase().includes(box.value.toLowerCase());
  return [box, matches];
}

/** Put a question. Resolves to the value of the chosen pair, or to undefined on Cancel. */
export function ask(question, detail, choices) {
  return new Promise((resolve) => {
    let answer;
    const button = ([value, label]) => {
      const onclick = () => {
        answer = value;
        dialog.close();
      };
      return h("button.primary", { onclick }, label);
    };
    const cancel = h("button", { autofocus: true, onclick: () => dialog.close() }, "Cancel");
    const dialog = h(
      "dialog",
      { "aria-label": question },
      h("h2", question),
      h("p", detail),
      h(".tools", cancel, choices.map(button)),
    );
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(answer);
    });
    document.body.append(dialog);
    dialog.showModal();
    // The question was put to this visitor about this project, on a page that is gone with either.
    const { visitor, project } = state;
    live(dialog, () => {
      if (!dialog.open || (state.visitor === visitor && state.project === project)) return;
      const why = state.visitor === visitor ? "The project was reloaded" : "The session has ended";
      dialog.close();
      notify(`${why}, so “${question}” was dropped. Nothing was done.`, true);
    });
  });
}

/** Ask before something that is hard to undo. `yes` is the label of the button that does it. */
export const confirm = (question, detail, yes) => ask(question, detail, [[true, yes]]);

/** A card with several views, `{ key: [label, build] }`. The address remembers which is shown. */
export function tabs(title, query, views, tools) {
  const keys = Object.keys(views);
  let shown = keys.find((key) => key === query.get("show")) ?? keys[0];
  function choose(key) {
    shown = key;
    history.replaceState(null, "", `${location.hash.split("?")[0]}?show=${key}`);
  }
  const choices = keys.map((key) => [key, views[key][0]]);
  const content = when(
    h("div"),
    () => shown,
    (key) => views[key][1](),
  );
  return card(title, content, [tools, segments("View", choices, () => shown, choose)]);
}

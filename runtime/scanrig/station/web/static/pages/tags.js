// Every tag and every block, to look up and to open.

import { h, refresh } from "../dom.js";
import { words } from "../format.js";
import { modeOf } from "../parts/loops.js";
import { opener } from "../parts/opening.js";
import { badges, bar, explanation, value } from "../parts/readouts.js";
import { card, filter, table } from "../parts/widgets.js";
import { declared, tagsWhere, writerOf } from "../parts/wiring.js";
import { state } from "../state.js";

const PAGE = 200;

export function render() {
  const [box, matches] = filter("Find a tag or block");
  let most = PAGE;
  const found = () => tagsWhere((tag, name) => matches(name, tag.description));
  const { blocks } = state.project;
  const foundBlocks = () =>
    Object.keys(blocks).filter((name) => matches(name, blocks[name].description));
  const more = { hidden: () => found().length <= most, onclick: () => refresh((most += PAGE)) };
  return h(
    ".page",
    card(
      "Tags",
      table(
        ["Tag", "Description", "Source~", "Value#", "Range~", "Note"],
        () => found().slice(0, most),
        tagCells,
        { empty: "No tag matches." },
      ),
      [h("button", more, () => `Show more of ${found().length}`), box],
    ),
    !state.project.outside && card(
      "Blocks",
      table(["Block", "Description", "Type", "Mode", "Writes"], foundBlocks, blockCells, {
        empty: "No block matches.",
      }),
    ),
  );
}

function tagCells(name) {
  const { description, input, output, writable, inside } = declared(name);
  const theirs = state.project.outside && (output || inside) ? "outside controller" : undefined;
  const source = input ?? theirs ?? writerOf(name) ?? (writable ? "operator" : "fixed");
  return [
    opener("button.link", { tag: name }, name),
    description,
    h("span.quiet", output ? `${source} → ${output}` : source),
    [badges(name), " ", value(name)],
    bar(name),
    h("span.quiet", () => explanation(name)),
  ];
}

function blockCells(name) {
  const { description, type, modes, outputs } = state.project.blocks[name];
  return [
    opener("button.link", { block: name }, name),
    description,
    h("code", type),
    modes.length > 0 &&
      h("span.mode", { "data-mode": () => modeOf(name) }, () => words(modeOf(name))),
    h("code", Object.values(outputs).join(", ")),
  ];
}

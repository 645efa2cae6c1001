// The panels that other features put on the pages of the process.
//
// Each is a function of the page (see contents.js). It gives a card, a list of cards, or nothing.

import { sequencePanel, sequenceTitle } from "./sequence.js";
import { unitPanel, unitSummary } from "./units.js";
import { card } from "./widgets.js";

/** @typedef {(page: import("./contents.js").Page) => any} Panel */

/**
 * These take the place of the picture, on a page that has no mimic.
 * @type {Panel[]}
 */
export const PICTURES = [(page) => page.isOverview && unitSummary(page.unit)];

/**
 * These stand on the first screen, right under the main loop.
 * @type {Panel[]}
 */
export const PANELS = [
  (page) => page.isOverview && page.unit && unitPanel(page.unit),
  (page) => page.sequences.map((name) => card(sequenceTitle(name), sequencePanel(name))),
];

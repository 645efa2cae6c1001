// What is known of the controller, kept up to date over the WebSocket.

import { get } from "./api.js";
import { refresh, refreshSoon } from "./dom.js";

// The station sends a frame at least every 0.7 s.
const SILENCE = 2200;
// How much faster than the station's clock the browser's may run.
const DRIFT = 0.001;
const RETRY = 1000;
const LOG_IN = 4401;
const ROLES = ["viewer", "operator", "engineer"];
const BY_NAME = ["alarms", "interlocks", "forces", "holds", "unconfirmed", "waiting", "own_manual"];
const UNKNOWN = { value: null, quality: "bad", reason: "no connection to the station" };

export const state = {
  /** GET /api/session, or null while a login is needed. */
  visitor: undefined,
  /** GET /api/project. It is another object after each reload of the project. */
  project: undefined,
  /** GET /api/status. `status.time` is the plant's clock, which is not the browser's. */
  status: undefined,
  tags: {},
  /** Changes when a simulation goes back in time. */
  timeline: undefined,
  connected: false,
  /** Why the station turned the connection down, if it did. */
  refusal: "",
};

/** A tag's `value`, `quality` and `reason`. With no connection, every tag is bad. */
export const tag = (name) => (state.connected && state.tags[name]) || UNKNOWN;

/** Whether the visitor has this role or a higher one. The station checks again. */
export const hasRole = (role) => ROLES.indexOf(state.visitor?.role) >= ROLES.indexOf(role);

/** Whether a command that needs this role could be given just now. */
export const may = (role) => hasRole(role) && state.connected && state.status.control !== "down";

/** How control stands for a unit, or for what belongs to one: "running", "stopped", "down" or "unknown". */
export function controlOf(name) {
  if (!state.connected) return "unknown";
  const { control, stopped_units: stopped } = state.status;
  return control === "running" && stopped.some((it) => `${name}.`.startsWith(`${it}.`)) ? "stopped" : control;
}

/** The Unix time of a time in the status, which is on the scan's clock. */
export const wall = (time) => state.status.epoch + time;

let socket, timer, revision, asked;

/** A large project takes a while to come. A connection that breaks meanwhile must not start it over. */
function projectAt(wanted) {
  if (asked?.revision !== wanted) {
    const mine = (asked = { revision: wanted, answer: get("/api/project") });
    mine.answer.catch(() => (mine.revision = undefined));
  }
  return asked.answer;
}

/** Follow the station, for good. Call it again after a login or a logout. */
export function connect() {
  hangUp();
  const scheme = location.protocol === "https:" ? "wss" : "ws";
  const mine = (socket = new WebSocket(`${scheme}://${location.host}/api/live`));
  let [greeted, loading, quickest, frame] = [false, false, Infinity];
  // A slow link gets longer to open than a silent one to stay open.
  timer = setTimeout(lose, 4 * SILENCE);

  mine.onmessage = async (message) => {
    clearTimeout(timer);
    timer = setTimeout(lose, SILENCE);
    frame = JSON.parse(message.data);
    // On a link that is too slow, frames keep coming but grow old, which is no better than none.
    const delay = performance.now() * (1 - DRIFT) - 1000 * frame.sent;
    quickest = Math.min(quickest, delay);
    if (delay - quickest > SILENCE) return lose();
    if (loading) return;
    if (!greeted || frame.revision !== revision) {
      loading = true;
      const wanted = frame.revision;
      const answers = await Promise.all([get("/api/session"), projectAt(wanted)]).catch(() => {});
      loading = false;
      if (socket !== mine) return;
      if (!answers) return lose();
      if (frame.revision !== wanted) return;
      // What is the same stays the same object, so that a short break rebuilds no page.
      if (JSON.stringify(answers[0]) !== JSON.stringify(state.visitor)) state.visitor = answers[0];
      if (wanted !== revision) state.project = answers[1];
      [greeted, revision] = [true, wanted];
    }
    const { tags, status, timeline } = frame;
    // A tag may be called "constructor", which every ordinary object seems to hold.
    for (const key of BY_NAME) Object.setPrototypeOf(status[key], null);
    Object.assign(state, { tags, status, timeline, connected: true, refusal: "" });
    refreshSoon();
  };

  mine.onclose = ({ code, reason }) => {
    if (code === LOG_IN) state.visitor = null;
    state.refusal = reason;
    lose();
  };
}

function lose() {
  hangUp();
  state.connected = false;
  timer = setTimeout(connect, state.visitor === null ? 5 * RETRY : RETRY);
  refresh();
}

function hangUp() {
  clearTimeout(timer);
  if (!socket) return;
  socket.onmessage = socket.onclose = null;
  socket.close();
  socket = undefined;
}

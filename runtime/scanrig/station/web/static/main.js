// Starts the connection, and shows the login or the station.

import { h, when } from "./dom.js";
import { frame } from "./parts/frame.js";
import { login } from "./parts/login.js";
import { connect, state } from "./state.js";

let shown = {};

// A new user or a new project changes what every part is built from.
function situation() {
  const { visitor, project } = state;
  if (visitor !== shown.visitor || project !== shown.project) shown = { visitor, project };
  return shown;
}

function content({ visitor }) {
  if (visitor === null) return login();
  if (visitor) return frame();
  return h("p.waiting", { role: "status" }, () => state.refusal || "Connecting to the station…");
}

document.body.append(when(h(".root"), situation, content));
connect();

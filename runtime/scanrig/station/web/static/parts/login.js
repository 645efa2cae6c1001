// The login form.

import { post } from "../api.js";
import { h } from "../dom.js";
import { connect } from "../state.js";
import { notices } from "./widgets.js";

export function login() {
  const user = h("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = h("input", {
    type: "password",
    autocomplete: "current-password",
    required: true,
  });
  const problem = h("p.problem", { role: "alert" });

  async function onsubmit(event) {
    event.preventDefault();
    try {
      await post("/api/session", { user: user.value.trim(), password: password.value });
      connect();
    } catch (refusal) {
      problem.textContent = `Not logged in: ${refusal.message}`;
      password.select();
    }
  }

  document.title = "Log in · scanrig";
  queueMicrotask(() => user.focus());
  return h(
    "main.login",
    h(
      "form.card",
      { onsubmit },
      h("h1", h("img", { src: "/static/icon.svg", alt: "" }), "scanrig station"),
      h("p.quiet", "No values or alarms are shown until you log in."),
      h("label", "Name", user),
      h("label", "Password", password),
      problem,
      h("button.primary", "Log in"),
    ),
    notices,
  );
}

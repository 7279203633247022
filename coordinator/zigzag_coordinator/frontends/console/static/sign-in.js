// The view for someone without a session.

import { signIn } from "./api.js";
import { fill, h } from "./dom.js";
import { brand, field, form } from "./widgets.js";

export function signInView(root, reason) {
  const verbatim = { required: true, autocapitalize: "off", spellcheck: "false" };
  const accessKey = h("input", { name: "access", autocomplete: "username", ...verbatim });
  const secretKey = h("input", { name: "secret", type: "password", autocomplete: "current-password", ...verbatim });
  const fields = [field("Access key", accessKey), field("Secret key", secretKey)];
  const card = h(
    "section.card",
    h("h1", "Sign in"),
    reason && h("p.notice", { role: "status" }, reason),
    form(({ access, secret }) => signIn(access.trim(), secret), fields, h("button.primary", "Sign in")),
  );
  const hint = h("p.muted", "On the coordinator's machine, ", h("code", "zigzag keys root"), " prints the root key.");
  fill(root, h("main.sign-in", brand(), card, hint));
  accessKey.focus();
}

// A bucket's policy: show, edit and remove.

import { bucketPath, call, session } from "./api.js";
import { fill, h } from "./dom.js";
import { printable } from "./format.js";
import { badge, button, dialog, field, heading, name, problemSlot } from "./widgets.js";

const MEANING = "A policy allows or denies actions to keys, or to anyone. It is JSON, in Amazon's language.";

export function policyCard(settings, signal) {
  const [bucket, edits] = [settings.name, session().permission === "admin"];
  const path = `${bucketPath(bucket)}/policy`;
  const [problem, report] = problemSlot();
  const [top, body] = [h("div"), h("div.stack")];
  const read = async ({ has_policy }) => (has_policy ? laidOut(await call("GET", path, { signal, raw: true })) : "");
  const show = async (current) => {
    const [anyone, opening] = current.public
      ? ["public", "This bucket is public: anyone can read and list it."]
      : ["open", "This bucket's policy or its ACL gives the public some access."];
    const open = current.public || current.open;
    const buttons = edits && [
      current.has_policy && button("button", {}, () => remove(bucket, path, refresh), "Remove policy"),
      button("button", { id: "policy" }, startEdit, current.has_policy ? "Edit policy" : "Add policy"),
    ];
    const text = await read(current).catch((error) => report(error));
    const state = open ? badge(anyone, "warn") : !current.has_policy && badge("none");
    fill(top, heading(["Policy ", state], h("div.buttons", buttons)));
    const lines = text && text.split(/\r?\n/).map((line) => printable(line.replaceAll("\t", "  ")));
    const shown = lines && h("pre.mono", lines.join("\n"));
    fill(body, h("p.muted", MEANING), open && h("p.notice", opening), shown || null, problem);
  };
  const fresh = () => call("GET", bucketPath(bucket), { signal });
  const refresh = async () => {
    report(null);
    await show(await fresh());
  };
  // Read afresh, so that saving doesn't undo what someone has added since the page was opened.
  const startEdit = async () => edit(path, await read(await fresh()), refresh);
  show(settings);
  return h("section.card", top, body);
}

// One that a person wrote keeps its layout. A program sends one line.
const laidOut = (text) => (text.trim().includes("\n") ? text : JSON.stringify(JSON.parse(text), null, 2));

function edit(path, text, refresh) {
  const attributes = { name: "policy", required: true, rows: 18, autocapitalize: "off", spellcheck: "false" };
  dialog({
    title: "Bucket policy",
    body: field("Policy", h("textarea.mono", attributes, text), "It replaces the whole policy."),
    verb: "Save",
    async submit({ policy }) {
      await call("PUT", path, { text: policy }); // As it was typed, so that the coordinator's error is about that.
      await refresh();
    },
  });
}

function remove(bucket, path, refresh) {
  dialog({
    title: "Remove this policy?",
    body: h("p", "What the policy of ", h("strong", name(bucket)), " allows ends, and so does what it denies."),
    verb: "Remove",
    danger: true,
    async submit() {
      await call("DELETE", path);
      await refresh();
    },
  });
}

// A bucket's lifecycle rules: list, add and remove.

import { bucketPath, call, mayConfigure } from "./api.js";
import { fill, h } from "./dom.js";
import { effectsOf, scopeOf } from "./rule-words.js";
import { badge, button, checkbox, dialog, empty, field, heading, name, problemSlot, table } from "./widgets.js";

const COUNTS = {
  expire_days: "Delete objects after (days)",
  upload_days: "Abort uploads after (days)",
  noncurrent_days: "Remove noncurrent versions after (days)",
  noncurrent_kept: "Noncurrent versions to keep",
};
const FOR_GOOD = "Versioning is not enabled, so what is deleted may be gone for good.";

// `versioning` gives the bucket's, which can change while the card is on show.
export function lifecycleCard(bucket, versioning, signal) {
  const [path, writes] = [`${bucketPath(bucket)}/lifecycle`, mayConfigure()];
  const [problem, report] = problemSlot();
  const list = h("div");
  // The API replaces all rules at once. They are read afresh and sent back whole, so that the others stay as they are.
  const edit = async (change) => {
    const { rules } = await call("GET", path);
    show(await call("PUT", path, { json: { rules: change(rules) } }));
  };
  const row = (rule) =>
    h(
      "tr",
      h("td", h("strong", name(rule.id)), !rule.enabled && [" ", badge("disabled")]),
      h("td", scopeOf(rule)),
      h("td", effectsOf(rule)),
      h(
        "td.actions",
        writes && button("button", { "aria-label": `Remove ${rule.id}` }, () => remove(rule.id, edit), "Remove"),
      ),
    );
  const show = ({ rules }) => {
    report(null);
    fill(
      list,
      rules.length
        ? table("records.rules", ["Rule", "For", "What it does", ""], rules.map(row))
        : empty("No rules", "A rule deletes objects, versions or unfinished uploads once they are old."),
    );
  };
  call("GET", path, { signal }).then(show, report);
  const adder = writes && button("button", {}, () => add(versioning(), edit), "Add rule");
  return h("section.card.flush", heading("Lifecycle rules", adder), problem, list);
}

function toRule({ id, prefix, markers, ...counts }) {
  const given = Object.entries(counts).filter(([, count]) => count !== "");
  const numbers = Object.fromEntries(given.map(([option, count]) => [option, Number(count)]));
  return { id, prefix, remove_markers: Boolean(markers), ...numbers };
}

function add(versioning, edit) {
  const text = (fieldName) => h("input", { name: fieldName, autocapitalize: "off", spellcheck: "false" });
  const count = ([option, label]) => field(label, h("input", { name: option, type: "number", min: 1 }));
  const summary = h("div.notice", { hidden: true });
  const oninput = ({ target }) => {
    const rule = toRule(Object.fromEntries(new FormData(target.form)));
    const fate = versioning === "enabled" ? "A delete only hides an object." : FOR_GOOD;
    fill(summary, h("strong", scopeOf(rule)), effectsOf(rule), rule.expire_days > 0 && h("p", fate)).hidden = false;
  };
  dialog({
    title: "New lifecycle rule",
    body: h(
      "div.stack",
      { oninput },
      h("div.pair", field("Name (optional)", text("id")), field("Prefix (empty for all)", text("prefix"))),
      h("div.pair", Object.entries(COUNTS).map(count)),
      checkbox("Remove delete markers that hide nothing", { name: "markers" }),
      summary,
    ),
    verb: "Add",
    submit: (fields) => edit((rules) => [...rules, toRule(fields)]),
  });
}

function remove(id, edit) {
  dialog({
    title: "Remove this rule?",
    body: h("p", h("strong", name(id)), " will delete nothing more. What it has deleted doesn't come back."),
    verb: "Remove",
    danger: true,
    submit: () => edit((rules) => rules.filter((rule) => rule.id !== id)),
  });
}

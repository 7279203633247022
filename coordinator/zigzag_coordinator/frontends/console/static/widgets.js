// The pieces that every view is made of.

import { fill, h, live, svg } from "./dom.js";
import { moment, printable } from "./format.js";

const ICONS = {
  check: "M5 12.5l4.5 4.5L19 7.5",
  alert: "M12 6v7.5M12 18v.01",
  bucket: "M4 7c0-4 16-4 16 0s-16 4-16 0l2 11.5c.5 2.7 11.5 2.7 12 0L20 7",
  folder: "M3 6.5h6.5l2 2.5H21v10H3z",
  file: "M6 3h8l4 4v14H6zM14 3v4h4",
  download: "M12 4v11M7 10.5l5 5 5-5M5 20h14",
  upload: "M12 16V5M7 9.5l5-5 5 5M5 20h14",
  share: "M10 14l4-4M11 6.5l1.5-1.5a4.5 4.5 0 016.5 6.5L17.5 13M13 17.5L11.5 19A4.5 4.5 0 015 12.5L6.5 11",
  delete: "M4 7h16M9 7V4h6v3M6.5 7l1 13h9l1-13",
  open: "M14 4h6v6M20 4l-9 9M18 14v6H4V6h6",
  lock: "M5.5 11h13v9h-13zM8.5 11V7.5a3.5 3.5 0 017 0V11",
  undelete: "M8.5 4.5L4 9l4.5 4.5M4 9h10.5a5.5 5.5 0 010 11H9",
};

export const toasts = h("div.toasts", { role: "status" });

export const icon = (kind) =>
  svg("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: ICONS[kind] }));

export const brand = () => h("span.brand", h("img", { src: "/ui/icon.svg", alt: "" }), h("span", "Zigzag Store"));

// Text that someone else chose.
export const name = (text) => h("bdi", printable(text));

export const time = (iso) => h("time", { datetime: iso, title: new Date(iso).toString() }, moment(iso));

export const badge = (text, tone = "plain") => h("span.badge", { "data-tone": tone }, text);

export const empty = (title, ...advice) => h("div.empty", h("strong", title), h("p", advice));

export const heading = (title, ...aside) => h("header.heading", h("h2", title), h("div.aside", aside));

export const field = (label, control, hint) => h("label.field", h("span", label), control, hint && h("small", hint));

export const checkbox = (label, attributes, hint) =>
  h("label.check", h("input", { type: "checkbox", ...attributes }), h("span", label), hint && h("small", hint));

export const choice = (fieldName, options, chosen) =>
  h(
    "select",
    { name: fieldName },
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );

export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.map(([term, value]) => h("div", h("dt", term), h("dd", value))),
  );

export function bar(share, label, tone = "accent") {
  const attributes = { role: "progressbar", "aria-label": label, "aria-valuenow": Math.round(100 * share) };
  return h("div.bar", { ...attributes, "data-tone": tone, "--share": share });
}

export function table(kind, columns, rows) {
  return h(
    `table.${kind}`,
    h(
      "thead",
      h(
        "tr",
        columns.map((title) => h("th", title)),
      ),
    ),
    h("tbody", rows),
  );
}

// A place for an error, and the function that shows one there, or clears it when given null.
export function problemSlot(advice = "") {
  const slot = h("div.slot", { role: "alert" });
  const show = live(slot, (text) => text && h("p.notice", { "data-tone": "bad" }, printable(text), advice));
  return [slot, (error) => show(error?.message ?? null)];
}

export function toast(text, tone = "plain") {
  const note = h("p", { "data-tone": tone }, printable(text));
  toasts.append(note);
  setTimeout(() => note.remove(), tone === "bad" ? 10_000 : 4000);
}

// A button whose action may fail.
export function button(selector, attributes, action, ...label) {
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      if (error.name !== "AbortError") toast(error.message, "bad");
    }
  };
  return h(selector, { type: "button", ...attributes, onclick }, label);
}

// A form that shows its own failure. `submit` gets the fields by name.
export function form(submit, body, buttons) {
  const [problem, report] = problemSlot();
  const onsubmit = async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    report(null);
    await submit(Object.fromEntries(new FormData(element))).catch(report);
    element.ariaBusy = null;
  };
  const element = h("form", { method: "post", onsubmit }, body, problem, h("div.buttons", buttons));
  return element;
}

// A modal form. If `submit` resolves to elements, they take the form's place; otherwise the dialog closes, and
// if it resolves to a function, that is the next step. Its second argument is a signal of the dialog's closing.
export function dialog({ title, body, verb, danger = false, submit }) {
  const [closing, opener] = [new AbortController(), document.activeElement.id];
  const onclose = () => {
    closing.abort();
    element.remove();
    if (opener) document.getElementById(opener)?.focus(); // It may have been drawn anew.
  };
  const element = h("dialog", { "aria-labelledby": "dialog-title", onclose });
  const header = h("h2", { id: "dialog-title" }, title);
  const closer = (label) => h("button", { type: "button", onclick: () => element.close() }, label);
  const finish = async (fields) => {
    const result = await submit(fields, closing.signal);
    if (!result) return element.close();
    if (typeof result === "function") {
      element.addEventListener("close", () => result());
      return element.close();
    }
    fill(element, header, result, h("div.buttons", closer("Done")));
    element.querySelector("input, button").focus();
  };
  fill(element, header, form(finish, body, [closer("Cancel"), h(danger ? "button.danger" : "button.primary", verb)]));
  document.body.append(element);
  element.showModal();
}

export function copyable(label, value) {
  const input = h("input.mono", { readonly: true, value, onfocus: () => input.select() });
  const copy = async ({ currentTarget }) => {
    input.select();
    if (navigator.clipboard) await navigator.clipboard.writeText(value);
    else document.execCommand("copy"); // The newer call exists only on HTTPS and localhost.
    currentTarget.textContent = "Copied";
  };
  return h("div.copyable", field(label, input), h("button", { type: "button", onclick: copy }, "Copy"));
}

export function nodeBadges(node) {
  return [
    badge(node.state, { up: "good", suspect: "warn", dead: "bad" }[node.state]),
    node.draining && badge(node.chunks ? "draining" : "drained"),
    node.filling && badge("filling"),
    node.maintenance_until && badge(`maintenance until ${moment(node.maintenance_until)}`),
    node.failing && badge("failing", "warn"),
    !node.writable && badge("read-only", "warn"),
  ];
}

// The fields that choose a retention, for a version or as a bucket's default. Compliance must be confirmed in writing.

import { h } from "./dom.js";
import { choice, field } from "./widgets.js";

const MODES = [
  ["", "None"],
  ["governance", "Governance: an admin key can bypass it"],
  ["compliance", "Compliance: nobody can bypass it"],
];

// `term` holds the fields that say for how long. `isChanged` gets the chosen mode.
export function retentionFields({ mode, term, warning, isChanged = () => true }) {
  const modes = choice("mode", MODES, mode);
  const word = h("input", { required: true, pattern: "compliance", autocomplete: "off", autocapitalize: "off" });
  const length = h("fieldset", term);
  const consent = h(
    "fieldset",
    h("p.notice", { "data-tone": "bad" }, `${warning}, not even with the root key.`),
    field("Type “compliance” to confirm", word),
  );
  // A hidden field must also be disabled, or the form would still require it.
  const show = () => {
    length.hidden = length.disabled = !modes.value;
    consent.hidden = consent.disabled = modes.value !== "compliance" || !isChanged(modes.value);
  };
  show();
  return h("div.stack", { oninput: show }, field("Retention", modes), length, consent);
}

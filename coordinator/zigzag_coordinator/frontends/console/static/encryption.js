// Encryption at rest: a bucket's default, and what an object's means for the console.

import { mayConfigure, session } from "./api.js";
import { h } from "./dom.js";
import { badge, button, checkbox, dialog, heading, name } from "./widgets.js";

export const ENCRYPTIONS = { "master-key": "With the master key", "customer-key": "With a client's own key" };

export const needsOwnKey = (object) => object.encryption === "customer-key";

export const ownKeyBadge = (object) => needsOwnKey(object) && badge("client's key");

export const ownKeyNotice = (object) =>
  needsOwnKey(object) &&
  h(
    "p.notice",
    "This object is encrypted with a key that only its client has, so the console can't open, download or share it. ",
    "Read it over S3, with that key.",
  );

const backupWarning = () =>
  h(
    "p.notice",
    h("strong", "Back up the master key's file. "),
    "Without it, no encrypted object can ever be read, and the catalog's backup doesn't hold it. ",
    h("code", "zigzag master-key status"),
    " says where it is.",
  );

export function encryptionCard({ name: bucket, encrypted }, put) {
  const change = () =>
    dialog({
      title: encrypted ? "Stop encrypting new objects?" : "Encrypt new objects?",
      body: [
        h("p", "The objects that ", h("strong", name(bucket)), " has already stay as they are."),
        !encrypted && [backupWarning(), checkbox("I understand that the file must be backed up", { required: true })],
      ],
      verb: encrypted ? "Stop" : "Encrypt",
      danger: encrypted,
      submit: () => put("encryption", { enabled: !encrypted }),
    });
  const may = encrypted ? session().permission === "admin" : mayConfigure();
  const meaning = encrypted
    ? "Every new object is encrypted before it reaches a disk."
    : "A new object is encrypted only if its client asks for that.";
  return h(
    "section.card",
    heading(
      ["Encryption ", encrypted ? badge("on", "good") : badge("off")],
      may && button("button", { id: "encryption" }, change, encrypted ? "Stop encrypting" : "Encrypt new objects"),
    ),
    h("div.stack", h("p.muted", meaning), encrypted && backupWarning()),
  );
}

// Reads one page of a folder, as { folders, files, next }. A deleted file has no `object`.

import { bucketPath, call } from "./api.js";

const PAGE = 200;
const MOST_REQUESTS = 10; // Where every key has many versions, a page is short rather than slow.

function list(bucket, route, query, signal) {
  const path = `${bucketPath(bucket)}/${route}?${new URLSearchParams({ delimiter: "/", ...query })}`;
  return call("GET", path, { signal });
}

export async function currentPage(bucket, prefix, after, signal) {
  const { prefixes, objects, next } = await list(bucket, "objects", { prefix, after, limit: PAGE }, signal);
  return {
    folders: prefixes.map((each) => ({ prefix: each, gone: false })),
    files: objects.map((object) => ({ key: object.key, modified: object.modified, object })),
    next,
  };
}

export async function pageWithDeleted(bucket, prefix, after, signal) {
  const [prefixes, files] = [[], []];
  let next = after;
  for (let asked = 0, room = PAGE; asked < MOST_REQUESTS && room && next !== null; asked++) {
    // Without a version id, `after` passes over the rest of that key's versions, however many they are.
    const page = await list(bucket, "versions", { prefix, after: next, limit: room }, signal);
    prefixes.push(...page.prefixes);
    files.push(...page.versions.filter((version) => version.latest));
    [next, room] = [page.next, PAGE - prefixes.length - files.length];
  }
  // The current entries are among these, so one page of them reaches at least as far.
  const current = prefixes.length ? await list(bucket, "objects", { prefix, after, limit: PAGE }, signal) : null;
  return { folders: prefixes.map((each) => ({ prefix: each, gone: !current.prefixes.includes(each) })), files, next };
}

// The page at /v1/docs: the OpenAPI document, for people.

import { h } from "./dom.js";
import { badge, heading, problemSlot } from "./widgets.js";

const TONES = { get: "accent", head: "accent", delete: "bad" };

// Descriptions mark code with backticks.
const prose = (text = "") => text.split("`").map((piece, index) => (index % 2 ? h("code", piece) : piece));

const either = (choices) => choices.flatMap((each, index) => (index ? [" or ", each] : [each]));

function typeOf(schema) {
  if (schema.$ref) {
    const model = schema.$ref.split("/").pop();
    return h("a", { href: `#${model}` }, model);
  }
  if (schema.anyOf) return either(schema.anyOf.map(typeOf));
  if (schema.enum) return either(schema.enum.map((value) => h("code", value)));
  if (schema.items) return ["list of ", typeOf(schema.items)];
  return schema.format ?? schema.type ?? "anything";
}

const contentOf = ({ content = {} }) =>
  either(
    Object.values(content)
      .filter(({ schema }) => Object.keys(schema).length)
      .map(({ schema }) => typeOf(schema)),
  );

function term(label, type, ...notes) {
  return h("div", h("dt", h("code", label)), h("dd", type, h("small", notes)));
}

function route({ method, path, description, parameters = [], requestBody, responses }) {
  const parameter = ({ name, schema, required, ...rest }) =>
    term(name, typeOf(schema), `In the ${rest.in}${required ? "" : ", optional"}. `, prose(rest.description));
  return h(
    "details",
    h("summary", badge(method.toUpperCase(), TONES[method] ?? "warn"), h("code", path)),
    h("p", prose(description)),
    h(
      "dl",
      parameters.map(parameter),
      requestBody && term("body", contentOf(requestBody)),
      Object.entries(responses).map(([status, reply]) => term(status, contentOf(reply), reply.description)),
    ),
  );
}

function model([title, { description, properties = {} }]) {
  const property = ([label, schema]) => term(label, typeOf(schema), prose(schema.description));
  return h(
    "section.card",
    { id: title },
    heading(title),
    description && h("p.muted", prose(description)),
    h("dl", Object.entries(properties).map(property)),
  );
}

function render({ paths, components }) {
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({ method, path, ...operation })),
  );
  const tags = [...new Set(routes.map((each) => each.tags[0]))];
  const group = (tag) =>
    h("section.card.routes", heading(tag), routes.filter((each) => each.tags[0] === tag).map(route));
  return [...tags.map(group), h("h1", "Models"), ...Object.entries(components.schemas).map(model)];
}

const [problem, report] = problemSlot();
const main = document.querySelector("main");
main.append(problem);
fetch("/v1/openapi.json")
  .then((reply) => reply.json())
  .then((document) => main.append(...render(document)))
  .catch(report);

// The policies of docs/recipes.md, by their headings. They have no type annotations, so they run as they are.
import { readFileSync } from "node:fs";
import * as rolepipe from "rolepipe";

const page = readFileSync(new URL("../../docs/recipes.md", import.meta.url), "utf8");

export const RECIPES = new Map(
  [...page.matchAll(/^## (.*?)\n.*?^```ts\nimport (\{.*?\}).*?\n(.*?)^```/gms)].map(([, title, imports, code]) => [
    title,
    `const ${imports} = rolepipe;\n${code}\nreturn policy;`,
  ]),
);

export const recipe = (title) => new Function("rolepipe", RECIPES.get(title))(rolepipe);

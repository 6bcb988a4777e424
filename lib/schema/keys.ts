// The keys that a schema gives the objects of a document, however it is wrapped or combined.

import { outlineOf } from "./libraries";
import type { ObjectOutline } from "./outline";
import { plainKeysAt } from "./plain-keys";
import type { StandardSchema } from "./standard";
import { keyFault } from "../wire/values";

/** The object schemas that describe one place in a document. */
export interface Objects {
  objects: ObjectOutline[];
  /** An object there may have keys that none of them names. */
  isOpen: boolean;
}

const NONE: Objects = { objects: [], isOpen: false };
const UNKNOWN: Objects = { objects: [], isOpen: true };
/** A recursive schema that is built anew at each level has no end. */
const MOST_DEPTH = 200;
const MOST_VISITS = 20_000;
const LISTED_DEPTH = 5;
const MOST_LISTED_FIELDS = 1000;

/** The path reaches through arrays. A part `*` is any key, and only that leads into a record. */
export function objectsAt(root: StandardSchema, path: string[] = []): Objects {
  let visits = 0;
  const entered: [StandardSchema, number][] = [];

  function visit(schema: StandardSchema, step: number): Objects {
    if (++visits > MOST_VISITS || entered.length > MOST_DEPTH) return UNKNOWN;
    if (entered.some(([outer, at]) => outer === schema && at === step)) return NONE;
    entered.push([schema, step]);
    const found = inside(schema, step);
    entered.pop();
    return found;
  }

  function inside(schema: StandardSchema, step: number): Objects {
    const outline = outlineOf(schema);
    const each = (schemas: StandardSchema[]): Objects[] => schemas.map((inner) => visit(inner, step));
    switch (outline.kind) {
      case "object": {
        const isOpen = outline.others === "taken";
        if (step === path.length) return { objects: [outline], isOpen };
        if (path[step] === "*")
          return isOpen ? UNKNOWN : joined([...outline.fields.values()].map((field) => visit(field, step + 1)));
        const field = outline.fields.get(path[step]!);
        return field ? visit(field, step + 1) : isOpen ? UNKNOWN : NONE;
      }
      case "array":
        return visit(outline.item, step);
      case "tuple":
        return joined(each(outline.items));
      case "union":
        return joined(each(outline.members));
      case "intersection": {
        const parts = each(outline.parts);
        const describing = parts.filter(({ objects }) => objects.length > 0);
        // A part that merely lets a field through says nothing of what is inside it.
        return joined(step < path.length && describing.length > 0 ? describing : parts);
      }
      case "pipe": {
        // A document is stored as given. So the first stage that settles its keys counts, and no later one.
        const stages: Objects[] = [];
        for (const stage of outline.stages) {
          stages.push(visit(stage, step));
          if (!stages.at(-1)!.isOpen) return { ...joined(stages), isOpen: false };
        }
        return joined(stages);
      }
      case "lazy":
        return outline.fixed ? visit(outline.fixed, step) : UNKNOWN;
      case "scalar":
        return NONE;
      case "opaque":
        return outline.values && path[step] === "*" ? visit(outline.values, step + 1) : UNKNOWN;
    }
  }

  return visit(root, 0);
}

function joined(all: Objects[]): Objects {
  return { objects: [...new Set(all.flatMap(({ objects }) => objects))], isOpen: all.some(({ isOpen }) => isOpen) };
}

export function namesOf({ objects }: Objects): Set<string> {
  return new Set(objects.flatMap(({ fields }) => [...fields.keys()]));
}

/** The keys of the objects at a path, where they can be seen and there are no others. */
export function knownKeysAt(schema: StandardSchema, path: string[]): string[] | undefined {
  const found = objectsAt(schema, path);
  return found.isOpen || found.objects.length === 0 ? undefined : [...namesOf(found)];
}

/** The paths of a document's objects, from the top down. A recursive schema has no end of them, so the list stops somewhere. */
export function objectPaths(schema: StandardSchema): string[][] {
  const paths: string[][] = [[]];
  let tried = 0;
  for (const path of paths) {
    for (const name of path.length < LISTED_DEPTH ? namesOf(objectsAt(schema, path)) : []) {
      if (++tried > MOST_LISTED_FIELDS) return paths;
      const isPart = name !== "" && !name.includes(".") && !keyFault(name);
      if (isPart && objectsAt(schema, [...path, name]).objects.length > 0) paths.push([...path, name]);
    }
  }
  return paths;
}

const strictKeys = new WeakMap<StandardSchema, Set<string> | undefined>();

/** The keys of a schema that refuses all others before any of the application's code can see them. */
export function strictKeysOf(schema: StandardSchema): Set<string> | undefined {
  if (strictKeys.has(schema)) return strictKeys.get(schema);
  // Set first, since a schema can contain itself.
  strictKeys.set(schema, undefined);
  const outline = outlineOf(schema);
  const ofAll = (schemas: StandardSchema[]): Set<string> | undefined => {
    const each = schemas.filter((inner) => outlineOf(inner).kind !== "scalar").map(strictKeysOf);
    return each.length > 0 && each.every((keys) => keys !== undefined)
      ? new Set(each.flatMap((keys) => [...keys]))
      : undefined;
  };
  if (outline.kind === "object" && outline.others === "refused") strictKeys.set(schema, new Set(outline.fields.keys()));
  // Another library's objects may be laid out like Zod's or Valibot's.
  const plain = outline.kind === "opaque" ? plainKeysAt(schema, []) : undefined;
  if (plain) strictKeys.set(schema, new Set(plain));
  if (outline.kind === "union") strictKeys.set(schema, ofAll(outline.members));
  if (outline.kind === "intersection") strictKeys.set(schema, ofAll(outline.parts));
  if (outline.kind === "pipe") strictKeys.set(schema, ofAll(outline.stages.slice(0, 1)));
  return strictKeys.get(schema);
}

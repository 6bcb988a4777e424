// Converts the arguments that Mongoose gives the driver for the guarded collection.

import type { Document } from "mongodb";
import type { Change, Guard } from "../guard/guard";
import { isHeeded, type Options, optionsOf } from "../guard/options";
import { propertiesOf } from "../guard/write/bulk/operations";
import { defaultsOf, withDefaults, without } from "../guard/write/defaults";
import { isPlainObject } from "../wire/values";
import { asPlain, defaultPaths, savedDefaults } from "./defaults";
import { FieldRules } from "./field-rules";
import { withHiddenDefaults } from "./hidden-defaults";
import type { ModelCollection } from "./internals";
import { pushedDefaults, upsertDefaults } from "./update-defaults";
import type { Written } from "./written";

interface CallContext {
  wrapper: ModelCollection;
  fieldRules: () => FieldRules;
  /** Absent where the call is only judged. */
  written?: Written;
}

export function translated(method: string, given: unknown[], context: CallContext): unknown[] {
  // Mongoose 8 adds a callback to a call that has waited for the connection.
  const [first, second, third] = given.map((one) => (typeof one === "function" ? undefined : one));
  const options = (all: unknown): Options | undefined => driverOptions(all, optionsOf(method));
  switch (method) {
    case "estimatedDocumentCount":
      return [options(first)];
    case "distinct":
      return [first, second, options(third)];
    case "insertOne":
      return [asNew(first, context), options(second)];
    case "insertMany": {
      const isLean = isObject(second) && Boolean(second.lean);
      return [Array.isArray(first) ? first.map((one) => asNew(one, context, isLean)) : first, options(second)];
    }
    case "aggregate":
      return [first, withoutTransform(options(second))];
    case "bulkWrite":
      return [Array.isArray(first) ? first.map((one) => asOperation(one, context)) : first, options(second)];
    case "replaceOne":
    case "findOneAndReplace":
      return [asFilter(first), asReplacement(second, context), options(third)];
    case "updateOne":
    case "updateMany":
    case "findOneAndUpdate":
      return [asFilter(first), asUpdate(first, second, options(third), context), options(third)];
    default:
      return [asFilter(first), options(second)];
  }
}

/** Mongoose passes its own options on, and those of plugins. The driver ignores them, and the guard would refuse them. */
function driverOptions(given: unknown, names: readonly string[]): Options | undefined {
  if (!isObject(given)) return given as undefined;
  return Object.fromEntries(Object.entries(given).filter(([name, value]) => value !== null && isHeeded(name, names)));
}

/** Mongoose applies a cursor's `transform` itself. */
function withoutTransform(options: Options | undefined): Options | undefined {
  return isObject(options?.cursor) ? { ...options, cursor: without(options.cursor, ["transform"]) } : options;
}

function isObject(value: unknown): value is Document {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** `findById(undefined)` finds nothing, even in an upsert or under `ignoreUndefined`, where the guard would refuse it. */
function asFilter(given: unknown): unknown {
  return isObject(given) && Object.hasOwn(given, "_id") && given._id === undefined ? { ...given, _id: null } : given;
}

function asNew(given: unknown, { written }: CallContext, isLean = false): unknown {
  if (!isObject(given)) return given;
  const document = withHiddenDefaults(asPlain(given));
  const paths = defaultPaths(document);
  written?.addNew(document, paths, isLean);
  return withDefaults(document, { paths });
}

/** A default must not take the place of a hidden value. */
function asReplacement(given: unknown, { fieldRules }: CallContext): unknown {
  if (!isObject(given)) return given;
  const document = asPlain(given);
  const paths = defaultPaths(document);
  const hidden = paths.filter((path) => fieldRules().at(path).mayHide);
  return withDefaults(without(document, hidden), { paths, ...(hidden.length > 0 && { toInsert: document }) });
}

function asUpdate(filter: unknown, update: unknown, options: Options | undefined, context: CallContext): unknown {
  if (!isObject(update)) return update;
  const { wrapper, written } = context;
  if (isObject(filter)) written?.addUpdate(filter, update);
  const pushed = isObject(update.$push) ? pushedDefaults(wrapper, update.$push) : undefined;
  const paths = [...(pushed?.paths ?? []), ...(options?.upsert ? upsertDefaults(wrapper, filter, update) : [])];
  return withDefaults(update, { paths, pushedByUser: paths.length > 0 ? pushed?.byUser : undefined });
}

function asOperation(given: unknown, context: CallContext): unknown {
  if (!isObject(given)) return given;
  const translate = ([name, body]: [string, unknown]): [string, unknown] => {
    if (!isObject(body)) return [name, body];
    if (name === "insertOne") return [name, { document: asNew(body.document ?? body, context) }];
    const own = driverOptions(body, propertiesOf(name))!;
    if (own.replacement) own.replacement = asReplacement(own.replacement, context);
    if (own.update) own.update = asUpdate(own.filter, own.update, own, context);
    return [name, own];
  };
  // The driver ignores anything else beside the operation, such as a misplaced `timestamps`.
  const entries = Object.entries(given).filter(([name]) => name === "insertOne" || propertiesOf(name).length > 0);
  return Object.fromEntries(entries.map(translate));
}

/**
 * An enforced model neither fills in nor saves the default of a field that its user may not see or write. Where a policy
 * is only judged, Mongoose has done that. This takes them out again, so that the policy is not blamed for them.
 */
export function asUnder({ core, rules, payload }: Guard, { kind, update }: Change): Document {
  const [given, marks] = [update!, defaultsOf(update)];
  const defaults = kind === "replace" ? marks?.paths : savedDefaults.get(given)?.loaded;
  if (!marks || !defaults?.length) return given;
  const fieldRules = FieldRules.of(core, rules.name, core.boundUser(rules, core.parsed(payload)));
  if (kind === "replace") {
    const hidden = defaults.filter((path) => fieldRules.at(path).mayHide);
    return withDefaults({ ...without(given, hidden) }, { toInsert: given, ...marks });
  }
  if (!isPlainObject(given.$set)) return given;
  const isSaved = ([path]: [string, unknown]): boolean =>
    !defaults.includes(path) || fieldRules.at(path).maySaveDefault;
  return withDefaults({ ...given, $set: Object.fromEntries(Object.entries(given.$set).filter(isSaved)) }, marks);
}

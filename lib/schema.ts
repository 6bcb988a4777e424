import type { Document } from "mongodb";
import type { SchemaIssue } from "../index";
import { ConfigError } from "./errors";
import { applyMask, maskAt, showsEverything, showsNothing } from "./paths";
import type { Shown, UpdateOutcome } from "./protocol";
import { fieldsOf, keysAt, keysOf } from "./schema-keys";
import { rulesInSpiteOf } from "./schema-rules";

type Issue = Omit<SchemaIssue, "index">;

/** The part of https://standardschema.dev that is used here. */
interface Standard {
  validate(value: unknown): StandardResult | Promise<StandardResult>;
}

interface StandardResult {
  issues?: readonly { message: string; path?: readonly (PropertyKey | { key: unknown })[] }[];
}

interface StandardSchema {
  "~standard"?: Partial<Standard>;
}

/** What an update does, as the core reports it. */
type UpdateResult = Omit<UpdateOutcome, "changed"> & { after: Document };

/** Whether a fault at this path is the update's own doing. */
type Touches = (path: Issue["path"]) => boolean;

/** For one document. A long array can have an issue in each element. */
const MOST_ISSUES = 1000;
const REJECTED = "the schema rejects the result";
/** No field's schema accepts it, unless that accepts anything. */
const ALIEN = Symbol("no value");

export class Schema {
  readonly #given: StandardSchema;
  readonly #standard: Standard;
  /** The root fields, where the schema shows them and takes no others. */
  readonly keys: string[] | undefined;
  /** The root fields, where the schema shows them. */
  readonly #fields: string[] | undefined;

  private constructor(schema: StandardSchema) {
    this.#given = schema;
    this.#standard = schema["~standard"] as Standard;
    this.#fields = fieldsOf(schema);
    this.keys = keysOf(schema);
  }

  static from(schema: unknown, path: string): Schema | undefined {
    if (schema === undefined) return undefined;
    if (typeof (schema as StandardSchema | null)?.["~standard"]?.validate === "function")
      return new Schema(schema as StandardSchema);
    throw new ConfigError(
      "INVALID_CONFIG",
      "expected a Standard Schema, such as one from Zod, Valibot or ArkType",
      path,
    );
  }

  /** The fields of the document and of each object on the way to one of `paths`, where it shows them and takes no others. */
  keysOnTheWayTo(paths: string[]): Map<string, string[]> {
    const holders = paths.flatMap((path) => path.split(".").map((_, end, parts) => parts.slice(0, end)));
    const entries = [[], ...holders].map((parts) => [parts.join("."), keysAt(this.#given, parts)] as const);
    return new Map(entries.filter((entry): entry is [string, string[]] => entry[1] !== undefined));
  }

  /** `_id` may be left to the driver, so a schema need not mention it. */
  async issuesOfNew(document: Document, isIdGenerated: boolean): Promise<Issue[]> {
    const issues = (await this.#issues(document)).slice(0, MOST_ISSUES);
    if (issues.length === 0 || !isIdGenerated || this.keys) return issues;
    return (await this.#issues(withoutId(document))).length === 0 ? [] : issues;
  }

  /** The issues in the root fields that the update touches, and those that it newly causes elsewhere. */
  async issuesOfUpdate(before: () => Document, result: UpdateResult): Promise<Issue[]> {
    const { after, partlyKept, shown } = result;
    const touched = new Set(result.touched);
    // An old fault in a hidden part must not show by blocking an update beside it.
    const touches: Touches = (path) =>
      touched.has(String(path[0])) && !(partlyKept.includes(String(path[0])) && showsNothing(maskAt(shown, path)));
    // A library may stop at the first key that it does not know, so old ones must not stand in the way.
    const judged = (document: Document): Document =>
      Object.fromEntries(
        Object.entries(document).filter(([name]) => touched.has(name) || (this.keys?.includes(name) ?? true)),
      );
    const view = (): Document => judged(applyMask(after, shown));
    const causing = this.#causedIssues(() => judged(before()), judged(after), touched, touches);
    const all = await causing.catch(async (error: unknown) => {
      if (showsEverything(shown)) throw error;
      // What a rule throws can quote a hidden field. What it throws on the user's own view cannot.
      await this.#issues(view());
      return [{ path: [], message: REJECTED }];
    });
    const issues = all.slice(0, MOST_ISSUES);
    if (issues.length === 0 || showsEverything(shown)) return issues;
    return this.#withoutHidden(issues, view(), shown, touched);
  }

  async #causedIssues(
    before: () => Document,
    after: Document,
    touched: Set<string>,
    touches: Touches,
  ): Promise<Issue[]> {
    const all = await this.#issues(after);
    const issues = await this.#withoutOld(all, before, touches);
    if (issues.length > 0 || all.length === 0) return issues;
    if (!(await this.#looksAt(after, [...touched]))) return all;
    const given = rulesInSpiteOf(this.#given, after, new Set(all.map(({ path }) => String(path[0]))));
    if (!given) return [];
    const rules = new Schema(given as StandardSchema);
    // A rule that throws on the old fault has not judged the update.
    return rules.#issues(after).then(
      (broken) => rules.#withoutOld(broken, before, touches),
      () => all,
    );
  }

  async #withoutOld(issues: Issue[], before: () => Document, touches: Touches): Promise<Issue[]> {
    // A union that fails as a whole has not looked at the touched fields, so its old failure excuses nothing.
    const isTouched = ({ path }: Issue): boolean => (path.length === 0 ? !this.#fields : touches(path));
    if (issues.every(isTouched)) return issues;
    const old = textsOf(await this.#issuesOrNone(before()));
    return issues.filter((issue) => isTouched(issue) || !old.has(textOf(issue)));
  }

  /** An old fault, such as a union's missing tag, can stop a schema before it gets to these root fields. */
  async #looksAt(document: Document, roots: string[]): Promise<boolean> {
    const faultyAmong = async (spoiled: string[]): Promise<Set<unknown>> => {
      const issues = await this.#issuesOrNone({
        ...document,
        ...Object.fromEntries(spoiled.map((root) => [root, ALIEN])),
      });
      return new Set(issues.map(({ path }) => path[0]));
    };
    // An object's schema that reports two fields goes through them all.
    if (this.#fields && (await faultyAmong(this.#fields)).size > 1) return true;
    const faulty = await faultyAmong(roots);
    return roots.every((root) => faulty.has(root));
  }

  /** A rule can quote any field in any issue. So an issue is passed on only if the user's own view causes it too. */
  async #withoutHidden(issues: Issue[], view: Document, shown: Shown, touched: Set<string>): Promise<Issue[]> {
    const harmless = textsOf(await this.#issuesOrNone(view));
    const told = issues.map((issue) => {
      const root = String(issue.path[0]);
      if ((issue.path.length === 0 || !showsNothing(maskAt(shown, [root]))) && harmless.has(textOf(issue)))
        return issue;
      const isKnown = touched.has(root) || Object.hasOwn(view, root) || this.#fields?.includes(root);
      return { path: isKnown ? issue.path.slice(0, 1) : [], message: REJECTED };
    });
    return [...new Map(told.map((issue) => [textOf(issue), issue])).values()];
  }

  /** For a document that was never meant to be valid, and on which a rule of the schema may throw. */
  #issuesOrNone(document: Document): Promise<Issue[]> {
    return this.#issues(document).catch(() => []);
  }

  /** Only the message and the keys are kept: a library's own issue can hold the whole document. */
  async #issues(document: Document): Promise<Issue[]> {
    const { issues } = await this.#standard.validate(
      this.keys?.includes("_id") === false ? withoutId(document) : document,
    );
    const kept: Issue[] = [];
    const counts = new Map<string | number | undefined, number>();
    for (const { message, path = [] } of issues ?? []) {
      const root = path[0] === undefined ? undefined : keyOf(path[0]);
      counts.set(root, (counts.get(root) ?? 0) + 1);
      if (counts.get(root)! <= MOST_ISSUES) kept.push({ message, path: Array.from(path, keyOf) });
    }
    // With their number, the issues that are left out cannot pass for old ones.
    for (const [root, count] of counts) {
      if (count > MOST_ISSUES) kept.push({ message: `${count} issues in all`, path: root === undefined ? [] : [root] });
    }
    return kept;
  }
}

function keyOf(step: PropertyKey | { key: unknown }): string | number {
  const key = typeof step === "object" ? step.key : step;
  return typeof key === "number" ? key : String(key);
}

function textOf({ path, message }: Issue): string {
  return JSON.stringify([path, message]);
}

function textsOf(issues: Issue[]): Set<string> {
  return new Set(issues.map(textOf));
}

function withoutId({ _id, ...rest }: Document): Document {
  return rest;
}

import type { Document } from "mongodb";
import type { SchemaIssue } from "../index";
import { ConfigError } from "./errors";

type Issue = Omit<SchemaIssue, "index">;

/** The part of https://standardschema.dev that is used here. */
interface Standard {
  validate(value: unknown): StandardResult | Promise<StandardResult>;
}

interface StandardResult {
  issues?: readonly { message: string; path?: readonly (PropertyKey | { key: unknown })[] }[];
}

/** Where Zod and Valibot show an object's keys, and say that it takes others too. */
interface KnownSchema {
  "~standard"?: Partial<Standard>;
  shape?: unknown;
  entries?: unknown;
  type?: unknown;
  _def?: { unknownKeys?: string; catchall?: { _def?: { type?: string; typeName?: string } } };
}

/** What an update does, as the core reports it. */
export interface UpdateResult {
  after: Document;
  touched: string[];
  hidden: string[];
}

export class Schema {
  readonly #standard: Standard;
  /** The root fields, where the schema shows them and takes no others. */
  readonly keys: string[] | undefined;
  readonly #isObject: boolean;

  private constructor(schema: KnownSchema) {
    this.#standard = schema["~standard"] as Standard;
    const fields = schema.shape ?? schema.entries;
    this.#isObject = typeof fields === "object" && fields !== null;
    this.keys = this.#isObject && !takesOtherKeys(schema) ? Object.keys(fields as object) : undefined;
  }

  static from(schema: unknown, path: string): Schema | undefined {
    if (schema === undefined) return undefined;
    if (typeof (schema as KnownSchema | null)?.["~standard"]?.validate === "function")
      return new Schema(schema as KnownSchema);
    throw new ConfigError(
      "INVALID_CONFIG",
      "expected a Standard Schema, such as one from Zod, Valibot or ArkType",
      path,
    );
  }

  /** `_id` may be left to the driver, so a schema need not mention it. */
  async issuesOfNew(document: Document, isIdGenerated: boolean): Promise<Issue[]> {
    const issues = await this.#issues(document);
    if (issues.length === 0 || !isIdGenerated || this.keys) return issues;
    return (await this.#issues(withoutId(document))).length === 0 ? [] : issues;
  }

  /** The issues in the root fields that the update touches, and those that it newly causes elsewhere. */
  async issuesOfUpdate(before: () => Document, { after, touched, hidden }: UpdateResult): Promise<Issue[]> {
    // A library may stop at the first key that it does not know, so old ones must not stand in the way.
    const isJudged = ([name]: [string, unknown]): boolean =>
      touched.includes(name) || (this.keys?.includes(name) ?? true);
    const issuesOf = (document: Document): Promise<Issue[]> =>
      this.#issues(Object.fromEntries(Object.entries(document).filter(isJudged)));
    const issues = await issuesOf(after);
    if (issues.length === 0) return issues;
    const old = new Set((await issuesOf(before())).map((issue) => JSON.stringify(issue)));
    // A union that fails as a whole has not looked at the touched fields, so its old failure excuses nothing.
    const isTouched = ({ path }: Issue): boolean =>
      path.length === 0 ? !this.#isObject : touched.includes(String(path[0]));
    return issues
      .filter((issue) => isTouched(issue) || !old.has(JSON.stringify(issue)))
      .map((issue) => {
        const mayQuoteHidden = issue.path.length === 0 ? hidden.length > 0 : hidden.includes(String(issue.path[0]));
        return mayQuoteHidden ? { path: issue.path.slice(0, 1), message: "the schema rejects the result" } : issue;
      });
  }

  /** Only the message and the keys are kept: a library's own issue can hold the whole document. */
  async #issues(document: Document): Promise<Issue[]> {
    const { issues } = await this.#standard.validate(
      this.keys?.includes("_id") === false ? withoutId(document) : document,
    );
    return Array.from(issues ?? [], ({ message, path }) => ({
      message,
      path: Array.from(path ?? [], (step) => {
        const key = typeof step === "object" ? step.key : step;
        return typeof key === "number" ? key : String(key);
      }),
    }));
  }
}

function takesOtherKeys({ type, _def: definition }: KnownSchema): boolean {
  const rest = definition?.catchall?._def;
  return (
    type === "loose_object" ||
    type === "object_with_rest" ||
    definition?.unknownKeys === "passthrough" ||
    (rest !== undefined && rest.type !== "never" && rest.typeName !== "ZodNever")
  );
}

function withoutId({ _id, ...rest }: Document): Document {
  return rest;
}

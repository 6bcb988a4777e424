// Validates new and changed documents against a collection's schema.

import { isDeepStrictEqual } from "node:util";
import type { Document } from "mongodb";
import { ConfigError } from "../errors";
import { EVERYTHING, NOTHING, maskAt, showsEverything, showsNothing } from "../core/masks";
import type { Mask, SchemaInput } from "../core/protocol";
import { cached } from "../cached";
import {
  type Fault,
  faultsInParts,
  findFaults,
  isUnknownKey,
  type Exemptions,
  type Validation,
  validateWhole,
} from "./faults";
import { knownKeysAt, namesOf, objectPaths, objectsAt } from "./keys";
import { forgetOutlines } from "./libraries";
import { plainKeysAt } from "./plain-keys";
import { type Issue, MOST_ISSUES, type StandardSchema, textOf, validate, withoutKeys } from "./standard";

/** What an update does, as the core reports it. */
type UpdateResult = Omit<SchemaInput, "changed"> & { after: Document; view: () => Document };

/** By the path of an object. The document's is empty. */
type KeysByPath = Map<string, string[]>;

const REJECTED = "the schema rejects the result";
/** No document is nested deeper. */
const MOST_PARTS = 200;

/** `_id` may be left to the driver, so a schema need not mention it. */
const mayBeUnknown = (key: string): boolean => key === "_id";
const ALL_NEW: Exemptions = { written: () => EVERYTHING, mayBeUnknown, mayPass: async (faults) => faults.length === 0 };

export class Schema {
  private constructor(private readonly given: StandardSchema) {}

  static from(schema: unknown, path: string): Schema | undefined {
    if (schema === undefined) return undefined;
    if (typeof (schema as Partial<StandardSchema> | null)?.["~standard"]?.validate === "function")
      return new Schema(schema as StandardSchema);
    const message = "expected a Standard Schema, such as one from Zod, Valibot or ArkType";
    throw new ConfigError("INVALID_CONFIG", message, path);
  }

  /**
   * The keys of the objects that take no others. The core refuses a field that `keys` lacks, and only warns of one that
   * `knownKeys` lacks. The first has the objects on the way to `fields`, and the second all that can be listed.
   */
  keysOnTheWayTo(fields: string[], otherPaths: string[]): { keys: KeysByPath; knownKeys: KeysByPath } {
    const keys = keysByPath(holdersOf(fields), (parts) => plainKeysAt(this.given, parts));
    const holders = [...objectPaths(this.given), ...holdersOf([...fields, ...otherPaths])];
    const known = keysByPath(holders, (parts) => knownKeysAt(this.given, parts));
    forgetOutlines();
    return { keys, knownKeys: new Map([...keys, ...known]) };
  }

  async issuesOfNew(document: Document, isIdGenerated: boolean): Promise<Issue[]> {
    const whole = await validateWhole(this.given, document, ALL_NEW);
    if (whole.isComplete) return [];
    // A generated `_id` is held only to a plain object schema. Any other may pass without it.
    if (isIdGenerated && !plainKeysAt(this.given, [])) {
      const { issues } = await validate(this.given, withoutKeys(document, ["_id"]));
      if (issues.length === 0) return [];
    }
    if (this.#knowsKeysOf(whole)) return toReport(whole.issues);
    const { faults, withheldKey } = await faultsInParts(this.given, whole, ALL_NEW);
    return toReport(withheldKey ? faults : whole.issues);
  }

  /** The issues in the root fields that the update touches, and those that it newly causes elsewhere. */
  async issuesOfUpdate(
    before: () => Document,
    { after, view, partlyKept, shown, ...result }: UpdateResult,
  ): Promise<Issue[]> {
    const touched = new Set(result.touched);
    // An old fault in a hidden part must not show by blocking an update beside it.
    const partly = new Map(partlyKept.map((root) => [root, maskAt(shown, [root])]));
    const written = (root: string): Mask => partly.get(root) ?? (touched.has(root) ? EVERYTHING : NOTHING);
    const mayPass = async (): Promise<boolean> => true;
    const findOld = async (): Promise<Fault[]> => {
      const exempt = { written: (root: string) => partly.get(root) ?? NOTHING, mayBeUnknown, mayPass };
      return (await findFaults(this.given, before(), exempt)).faults;
    };
    const issues = await this.#causedIssues(after, { written, touched: result.touched }, findOld).catch(
      async (error: unknown) => {
        if (showsEverything(shown)) throw error;
        // What a rule throws can quote a hidden field. What it throws on the user's own view cannot.
        await this.#issuesOfView(view(), written);
        return [{ path: [], message: REJECTED }];
      },
    );
    if (issues.length === 0 || showsEverything(shown)) return issues;
    // A rule can quote any field in any issue. So an issue is passed on only if the user's own view causes it too.
    const seen = view();
    const harmless = new Set((await this.#issuesOfView(seen, written).catch(() => [])).map(textOf));
    const named = namesOf(objectsAt(this.given));
    return toReport(
      issues.map((issue) => {
        const root = String(issue.path[0]);
        if ((issue.path.length === 0 || !showsNothing(maskAt(shown, [root]))) && harmless.has(textOf(issue)))
          return issue;
        const isKnown = touched.has(root) || Object.hasOwn(seen, root) || named.has(root);
        return { path: isKnown ? issue.path.slice(0, 1) : [], message: REJECTED };
      }),
    );
  }

  async #causedIssues(
    after: Document,
    { written, touched }: Pick<Exemptions, "written" | "touched">,
    findOld: () => Promise<Fault[]>,
  ): Promise<Issue[]> {
    const isTouched = ({ path: [root, ...below] }: Issue): boolean =>
      root !== undefined && !showsNothing(maskAt(written(String(root)), below));
    let stored: Promise<Map<string, Fault[]>> | undefined;
    /** Until a union's member has been chosen, a fault may be an old one of any member. */
    const caused = async (faults: Fault[], isChosen = false): Promise<Fault[]> => {
      if (faults.every(isTouched)) return faults;
      const old = await (stored ??= findOld().then(byText, () => byText([])));
      const isSame = (a: Fault, b: Fault): boolean =>
        (!isChosen || a.members === b.members) && isDeepStrictEqual(a.input, b.input);
      return faults.filter((fault) => isTouched(fault) || !old.get(textOf(fault))?.some((one) => isSame(one, fault)));
    };
    const mayPass = async (faults: Fault[]): Promise<boolean> => (await caused(faults)).length === 0;
    const exempt: Exemptions = { written, touched, mayBeUnknown, mayPass };
    const whole = await validateWhole(this.given, after, exempt);
    if (whole.isComplete) return [];
    const isInWholeField = ({ path }: Issue): boolean => path.length > 0 && showsEverything(written(String(path[0])));
    if (whole.issues.every(isInWholeField) && this.#knowsKeysOf(whole)) return toReport(whole.issues);
    const { faults, isComplete, withheldKey } = await faultsInParts(this.given, whole, exempt);
    const fresh = await caused(faults, true);
    if (fresh.length === 0) return isComplete ? [] : toReport(faults.length > 0 ? faults : whole.issues);
    // Where nothing was exempt, the schema's own issues are the clearest.
    return toReport(withheldKey || fresh.length < faults.length ? fresh : whole.issues);
  }

  /** Both what the schema says of the view and what its parts say, since either can be the update's issue. */
  async #issuesOfView(view: Document, written: Exemptions["written"]): Promise<Issue[]> {
    const exempt = { ...ALL_NEW, written, mayPass: async (faults: Fault[]) => faults.every(isUnknownKey) };
    const whole = await validateWhole(this.given, view, exempt);
    if (whole.isComplete) return [];
    return [...whole.issues, ...(await faultsInParts(this.given, whole, exempt)).faults];
  }

  /** Whether no issue can be due to an unknown key. */
  #knowsKeysOf({ value }: Validation): boolean {
    const { objects, isOpen } = objectsAt(this.given);
    const keys = Object.keys(value as Document);
    const knowsAll = ({ others, fields }: (typeof objects)[number]): boolean =>
      others !== "refused" || keys.every((key) => fields.has(key));
    return !isOpen && objects.every(knowsAll);
  }
}

/** The document, and each object on the way to one of the paths. */
function holdersOf(paths: string[]): string[][] {
  const partsOf = (path: string): string[] => path.replace(/\{%%[^}]*\}/g, "*").split(".", MOST_PARTS);
  return [[], ...paths.flatMap((path) => partsOf(path).map((_, end, parts) => parts.slice(0, end)))];
}

function keysByPath(holders: string[][], keysAt: (parts: string[]) => string[] | undefined): KeysByPath {
  const distinct = new Map(holders.map((parts) => [parts.join("."), parts]));
  const entries = Array.from(distinct, ([path, parts]) => [path, keysAt(parts)] as const);
  return new Map(entries.filter((entry): entry is [string, string[]] => entry[1] !== undefined));
}

function byText(faults: Fault[]): Map<string, Fault[]> {
  const groups = new Map<string, Fault[]>();
  for (const fault of faults) cached(groups, textOf(fault), () => []).push(fault);
  return groups;
}

/** Each once, and with nothing but its path and message. */
function toReport(issues: Issue[]): Issue[] {
  const distinct = new Map(issues.map(({ path, message }) => [textOf({ path, message }), { path, message }]));
  return [...distinct.values()].slice(0, MOST_ISSUES);
}

// What a policy would make of a write: its plan and its check, with nothing sent.

import type { Document } from "mongodb";
import type { Call } from "../guard/call";
import type { Outcome } from "../guard/decisions";
import type { Asked } from "../guard/guard";
import { underCollation } from "../guard/server/collation";
import { consult, lookupRunner } from "../guard/server/lookups";
import { areIndependent } from "../guard/write/bulk/independence";
import { type Operation, readInserts, readOperations } from "../guard/write/bulk/operations";
import { keyOfId } from "../guard/write/ids";
import { checkNew, fieldOf, fieldsOf } from "../guard/write/new-document";
import { planned, readArguments, type UnplannedWrite, withRequest, type Write } from "../guard/write/request";
import { readAndCheck } from "../guard/write/selection";
import { predictUpsert } from "../guard/write/upsert";
import { among, Comparison, type Loss, MOST_DOCUMENTS, type Reader, TOO_MANY, undetermined } from "./comparing";

const NEEDS_TRIAL = undetermined("only the server can work out its result");
const NEEDS_WRITE = undetermined("verify runs only once the write is made");

/** Reads the arguments at once, as the real call would. `current` makes the call of the policy that is enforced, if one is. */
export async function judgeWrite(call: Call, asked: Asked, baseline: Reader, current?: () => Call): Promise<Outcome> {
  const operations = operationsOf(call, asked);
  const judgement = new Judgement(call, baseline, current);
  const inserts = operations.flatMap((one) => ("fresh" in one ? [one.fresh] : []));
  const changes = operations.filter((one) => "write" in one);
  if (changes.length > 0 && operations.length > 1) {
    const tasks = [];
    for (const one of operations) tasks.push("fresh" in one ? one : { ...one, write: await planned(one.write) });
    if (!areIndependent(call, tasks)) return undetermined("its operations can depend on each other");
  }
  if (inserts.length > 0) await checkNew(call, inserts);
  for (const { given } of inserts) judgement.noteStamps(given, true);
  for (const { write } of changes) await judgement.change(write);
  return judgement.outcome();
}

function operationsOf(call: Call, { change, documents, operations, method }: Asked): Operation[] {
  if (change) return [{ index: 0, write: readArguments(call, change) }];
  return method === "bulkWrite" ? readOperations(call, operations) : readInserts(call, documents);
}

/** The documents that the write would choose. It throws the refusal. */
function check(unplanned: UnplannedWrite): Promise<{ write: Write; keys: Set<string>; needsTrial: boolean }> {
  const { call, encoder } = unplanned;
  return underCollation(call, "check", async (isCollated) => {
    let write = await planned(withRequest(unplanned, { isCollated }));
    if ("direct" in write.plan.matching) {
      const { reply: select } = await consult(call, "planSelect", write.request, lookupRunner(call, "check"), {
        encoder,
      });
      write = { ...write, plan: { ...write.plan, matching: { kind: "checked", select } } };
    }
    const { ids, withoutTrial } = await readAndCheck(write);
    return { write, keys: new Set(ids.read(call).map(keyOfId)), needsTrial: withoutTrial !== undefined };
  });
}

class Judgement {
  readonly #losses: Loss[] = [];
  readonly #unstamped = new Set<string>();
  #doubt: Outcome | undefined;

  constructor(
    private readonly call: Call,
    private readonly baseline: Reader,
    private readonly current: (() => Call) | undefined,
  ) {}

  outcome(): Outcome {
    const doubt = this.#doubt ?? (this.call.guard.rules.verify && NEEDS_WRITE);
    const outcome = new Comparison(this.call, this.baseline).outcomeOf(this.#losses, doubt);
    return this.#unstamped.size > 0 ? { ...outcome, unstamped: [...this.#unstamped] } : outcome;
  }

  async change(unplanned: UnplannedWrite): Promise<void> {
    const { call, change, given } = unplanned;
    const comparison = new Comparison(call, this.baseline);
    const finding = this.#touched(comparison, unplanned);
    // The guard's refusal comes before any error of the server's.
    if ((await finding.catch(() => [])).length > MOST_DOCUMENTS) return void (this.#doubt = TOO_MANY);
    const { write, keys, needsTrial } = await check(unplanned);
    if (needsTrial) this.#doubt = NEEDS_TRIAL;
    const inserts = keys.size === 0 && write.toInsert !== undefined;
    if (inserts) await this.#upsert(write);
    const ids = await finding;
    let lost = ids.filter((id) => !keys.has(keyOfId(id)));
    const paths = comparison.hiddenPaths(change.filter, call.options.sort);
    // Either side may take any one of the documents that match.
    if (!change.many && lost.length > 0 && keys.size > 0 && paths.length === 0) {
      const own = readArguments(call, { ...change, filter: among(change.filter, ids), update: given });
      if ((await check(own).catch(() => undefined))?.keys.size) lost = [];
    }
    const differs = lost.length > 0 || keys.size > ids.length;
    this.#losses.push({ documents: lost.length, fields: differs ? paths : [] });
    const written = ids.filter((id) => !lost.includes(id));
    if (written.length > 0) await this.#compareFields(comparison, write, written);
    if (given && (ids.length > 0 || inserts)) this.#noteStampsOfChange(write, given, inserts && ids.length === 0);
  }

  /** The `_id`s of the documents that the call really writes. */
  async #touched(comparison: Comparison, { call, change }: UnplannedWrite): Promise<unknown[]> {
    if (!this.current || change.kind !== "delete")
      return comparison.ids(change.filter, { sort: call.options.sort, limit: change.many ? 0 : 1 });
    // A delete passes over the documents that it may see but not remove.
    const own = this.current().with(call.options);
    const { keys } = await check(readArguments(own, change));
    return (await comparison.ids(change.filter, {})).filter((id, at) => at >= MOST_DOCUMENTS || keys.has(keyOfId(id)));
  }

  /** The guard would not return a hidden field, and a replacement would keep it. To a pipeline it would be missing. */
  async #compareFields(comparison: Comparison, { call, change }: Write, ids: unknown[]): Promise<void> {
    const hidden = async (projection: unknown): Promise<Loss[]> => {
      const given = await comparison.first(among({}, ids), { projection });
      // A role can write a document that it may not read.
      return (await comparison.lossesOf({}, given, projection)).map(({ documents, fields }) => ({
        documents: 0,
        fields: documents > 0 ? ["*"] : fields,
      }));
    };
    if (change.kind === "replace") this.#losses.push(...(await hidden({})));
    else if (change.returns) this.#losses.push(...(await hidden(call.options.projection)));
    if (Array.isArray(change.update) && (await hidden({})).some(({ fields }) => fields.length > 0))
      this.#doubt = undetermined("its pipeline would not see the hidden fields");
  }

  async #upsert(write: Write): Promise<void> {
    const fresh = await predictUpsert(write);
    if (fresh) await checkNew(write.call, [fresh]);
    else this.#doubt = NEEDS_TRIAL;
  }

  #noteStampsOfChange({ change }: Write, given: Document, isNew: boolean): void {
    const onInsert = isNew ? [change.filter, fieldOf(given, "$setOnInsert")] : [];
    const set = [...onInsert, fieldOf(given, "$set")].flatMap(fieldsOf);
    const now = fieldsOf(fieldOf(given, "$currentDate")).map(([name]) => [name, new Date()] as const);
    this.noteStamps(change.kind === "replace" ? given : new Map([...set, ...now]), isNew, true);
  }

  /** `written` has the fields that the caller sets. Any date passes for the time of the call. */
  noteStamps(written: unknown, isNew: boolean, isChange = false): void {
    const { create = [], update = [] } = this.call.guard.stamps!;
    const fields = new Map(fieldsOf(written));
    const due = [...update.filter(([name]) => isChange || fields.has(name)), ...(isNew ? create : [])];
    for (const [name, stamp] of due) {
      const value = fields.get(name);
      if (stamp instanceof Date ? !(value instanceof Date) : keyOfId(value) !== keyOfId(stamp))
        this.#unstamped.add(name);
    }
  }
}

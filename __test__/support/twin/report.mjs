import { BSON } from "mongodb";
import { show } from "./sides.mjs";

const MOST_SHOWN = Number(process.env.MISMATCHES ?? 6);

/** As Maps, since an object would move integer-like keys to the front. */
function inStoredOrder(bytes) {
  const document = BSON.deserialize(bytes, { promoteValues: false });
  if (!Object.keys(document).some((name) => /^\d+$/.test(name))) return document;
  const names = BSON.onDemand.parseToElements(bytes).map(([, at, length]) => bytes.toString("utf8", at, at + length));
  return new Map(names.map((name) => [name, document[name]]));
}

const outcomeText = ({ answer, error, after }) =>
  `${answer}${error ? ` (${error.message})` : ""}\n      stored ${show(after.raw.map(inStoredOrder))}`;

function mismatchText({ kind, seed, policy, time, write, driver, guarded }) {
  const { documents, method, filter, change, options } = write;
  return [
    `${kind}: seed ${seed}, policy "${policy}", call ${time + 1}`,
    `documents ${show(documents)}`,
    `${method}(${[filter, change, options].filter(Boolean).map(show).join(", ")})`,
    `driver:  ${outcomeText(driver)}`,
    `guarded: ${outcomeText(guarded)}`,
    // Below the root, only the bytes show the order of integer-like keys.
    ...(kind.includes("order") ? [driver, guarded].map(({ after }) => `bytes ${after.bytes}`) : []),
    ...(kind.includes("schema") ? [`the schema saw ${show(guarded.seen)}`] : []),
  ].join("\n    ");
}

/** The first mismatch of each kind, and a count of the rest. `MISMATCHES=50` shows more. */
export function reportOf(mismatches) {
  const isFirst = (one) => mismatches.find(({ kind }) => kind === one.kind) === one;
  const [firsts, repeats] = [mismatches.filter(isFirst), mismatches.filter((one) => !isFirst(one))];
  const counts = firsts.map(({ kind }) => `${mismatches.filter((one) => one.kind === kind).length} × ${kind}`);
  return [counts.join("\n"), ...[...firsts, ...repeats].slice(0, MOST_SHOWN).map(mismatchText)].join("\n\n");
}

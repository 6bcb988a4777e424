// Runs the application's own code, a validator or a schema, in the middle of a call. It can take any time, and can query the
// database itself. Inside a transaction of ours, neither may keep the write from ending.

import { createHash } from "node:crypto";
import type { Document } from "mongodb";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { noteThrownByApp } from "../server/codes";
import { failedAttempt } from "../transaction/retry";

const SLOW_MS = 10;
/** By then it may be waiting for the transaction's own locks, or for a connection that writers hold who wait for those. */
const LONGEST_IN_TRANSACTION_MS = 1000;

/** `question` gives all that `ask` shows the code. A slow answer is kept for the call's later attempts. */
export async function runHook<T>(call: Call, question: () => Document[], ask: () => Promise<T>): Promise<T> {
  const { state, transactions } = call;
  const known = state.slowAnswers.size > 0 && state.slowAnswers.get(digest(question()));
  if (known) {
    state.unusedAnswers.delete(known);
    return known.answer as T;
  }
  // An abort gains nothing where each attempt asks another question, as about a document with the time in it.
  const longestMs = LONGEST_IN_TRANSACTION_MS * 2 ** state.unusedAnswers.size;
  const start = performance.now();
  let hasGivenUp = false;
  const watch = (): void => {
    hasGivenUp ||= performance.now() - start > longestMs;
    if (hasGivenUp) void transactions!.end();
    else transactions!.connection?.makeRoom();
  };
  const watching = transactions && setInterval(watch, SLOW_MS);
  let answer: T;
  try {
    answer = await ask();
  } catch (error) {
    noteThrownByApp(error);
    throw error;
  } finally {
    clearInterval(watching);
  }
  const spent = performance.now() - start;
  state.hookMs += spent;
  const kept = { answer };
  if (transactions && spent > SLOW_MS) state.slowAnswers.set(digest(question()), kept);
  if (hasGivenUp) {
    state.unusedAnswers.add(kept);
    throw failedAttempt("aborted");
  }
  return answer;
}

function digest(parts: Document[]): string {
  return parts.reduce((hash, part) => hash.update(serialize(part)), createHash("sha256")).digest("base64");
}

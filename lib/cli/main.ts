#!/usr/bin/env node
// The `rolepipe` command. Nothing in the library imports from this folder.

import { writeSync } from "node:fs";
import { parseArgs } from "node:util";
import { BUILD_ID } from "../build-id";
import { check } from "./check";
import { COMMON_FLAGS, type Command, type Flag, Invocation, UsageError } from "./command";
import { diff } from "./diff";
import { explain } from "./explain";
import { indexes } from "./indexes";
import { matrix } from "./matrix";
import { withoutPasswords } from "./passwords";
import { asJson, table } from "./text";
import { who } from "./who";

const COMMANDS: Record<string, Command> = { check, indexes, explain, who, matrix, diff };
const [CLEAN, FINDINGS, FAILURE] = [0, 1, 2];

const OVERVIEW = [
  "Usage: rolepipe <command> <policy module> [options]",
  table(Object.entries(COMMANDS).map(([name, { summary }]) => [`  ${name}`, summary])),
  "A policy module exports the result of compile(), as its default or as `policy`. For another export, write file.js#name.",
  "It exits with 0 when clean, with 1 on findings or a difference, and with 2 on bad usage or a failure.",
  "`rolepipe <command> --help` lists a command's options.",
].join("\n\n");

function helpOf(name: string, { usage, summary, findings, flags }: Command): string {
  const row = ([flag, { value, help }]: [string, Flag]): string[] => [`  --${flag} ${value ?? ""}`, help];
  const options = table(Object.entries({ ...flags, ...COMMON_FLAGS }).map(row));
  return [`Usage: rolepipe ${name} ${usage}`, `${summary} It exits with 1 if ${findings}.`, options].join("\n\n");
}

/** What to print, and the exit code. */
async function run([name, ...args]: string[]): Promise<[string, number]> {
  if (name === "--version") return [BUILD_ID.split("+")[0]!, CLEAN];
  if (name === "help" && args[0]) return run([args[0], "--help"]);
  if (name === "--help" || name === "-h" || name === "help") return [OVERVIEW, CLEAN];
  if (name === undefined || !Object.hasOwn(COMMANDS, name)) {
    const problem = name === undefined ? "no command is given" : `"${name}" is no command`;
    throw new UsageError(`${problem}; start with one of ${Object.keys(COMMANDS).join(", ")}, or see --help`);
  }
  const command = COMMANDS[name]!;
  if (args.includes("--help") || args.includes("-h")) return [helpOf(name, command), CLEAN];
  const invocation = parsed(name, command, args);
  try {
    const { data, text, hasFindings } = await command.run(invocation);
    return [invocation.isSet("json") ? asJson(data, 2) : text, hasFindings ? FINDINGS : CLEAN];
  } finally {
    await invocation.close();
  }
}

function parsed(name: string, { flags, operands, usage }: Command, args: string[]): Invocation {
  const known = Object.entries({ ...flags, ...COMMON_FLAGS });
  const options = Object.fromEntries(
    known.map(([flag, { value }]) => [flag, { type: value ? "string" : "boolean", multiple: true } as const]),
  );
  // Its own errors are long, and quote what follows an option.
  const { values, positionals, tokens } = parseArgs({
    args,
    options,
    allowPositionals: true,
    strict: false,
    tokens: true,
  });
  if (tokens.some((token) => token.kind === "option" && !token.rawName.startsWith("--")))
    throw new UsageError(`an option starts with two dashes; see rolepipe ${name} --help`);
  for (const [flag, given] of Object.entries(values)) {
    if (!Object.hasOwn(options, flag))
      throw new UsageError(`${name} has no option --${flag}; see rolepipe ${name} --help`);
    const takesValue = options[flag]!.type === "string";
    if ([given].flat().some((one) => takesValue !== (typeof one === "string" && !one.startsWith("--"))))
      throw new UsageError(`--${flag} takes ${takesValue ? "a" : "no"} value`);
  }
  if (positionals.length !== operands) throw new UsageError(`expected: rolepipe ${name} ${usage}`);
  return new Invocation(positionals, values as Record<string, (string | true)[]>);
}

let hasEnded = false;

function report(error: unknown): void {
  const cause = withoutPasswords(error instanceof Error ? error.message || error.name : String(error));
  writeSync(process.stderr.fd, `rolepipe: ${cause.replace(/\s*[\r\n]\s*/g, " ")}\n`);
}

/** The policy module can have left a connection open. */
function end(code: number): never {
  hasEnded = true;
  process.exit(code);
}

function fail(error: unknown): never {
  report(error);
  end(FAILURE);
}

// What the policy module logs must not get into the output, and `check` lists its warnings itself.
const [write, emitWarning] = [process.stdout.write.bind(process.stdout), process.emitWarning];
process.stdout.write = process.stderr.write.bind(process.stderr);
process.emitWarning = (...given: [any, any]): void => {
  if (given[1]?.type !== "RolepipeWarning") emitWarning(...given);
};
// The callback of the write gets the same error.
process.stdout.on("error", () => {});
process.on("uncaughtException", fail);
process.on("exit", () => {
  if (hasEnded) return;
  report("the policy module has ended the process, or waits for something that never comes");
  process.exitCode = FAILURE;
});
run(process.argv.slice(2)).then(([text, code]) => {
  // A reader such as `head` may leave early.
  write(`${text}\n`, (error?: NodeJS.ErrnoException | null) =>
    error && error.code !== "EPIPE" ? fail(error) : end(code),
  );
}, fail);

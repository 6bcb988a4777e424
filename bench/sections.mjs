// The benchmark's tables, each with its targets.
import { againstCasl, memory, scaling } from "./planning.mjs";
import { median, race, throughput } from "./race.mjs";
import { figure, whole } from "./report.mjs";
import { GROWING } from "./worst/growing.mjs";
import { measure } from "./worst/measure.mjs";
import { WORST_REQUESTS } from "./worst/requests.mjs";

const RIVALS = ["keys first", "documents first", "$lookup"];
const SIDES = ["guarded", "pipeline"];
const QUICK_QUERIES = ["unique field", "first page"];
const [LONGEST_HOLD_MS, MOST_MEGABYTES] = [1000, 500];
const RESULT_HEADS = ["best way by hand", "its ms", "commands, guarded and by hand", "guarded ÷ best"];

const label = ({ roles, user, query }) => [roles, user, query].filter(Boolean).join(", ");
const code = (text) => text.replace(/\$\w+/g, "`$&`");
const geometricMean = (ratios) => Math.exp(ratios.reduce((sum, ratio) => sum + Math.log(ratio), 0) / ratios.length);

export class Sections {
  #reads = [];

  /** Only the cases run whose title and label match `only`. `place` ends each title, and `racing` has the options of a race. */
  constructor(report, { only, place = "", targets, racing }) {
    Object.assign(this, { report, only, place, targets, racing });
  }

  #table(title, ...heads) {
    this.report.table(title + this.place, ...heads);
  }

  #chosen(cases) {
    return cases.filter((one) => this.only.test(`${this.report.title}: ${label(one)}`));
  }

  /** Adds the case's row. Gives each of our sides' ratio, and the rivals that came close to the best. */
  async #compare(one, target) {
    const { report } = this;
    const { ms, best, commands } = await race(one, this.racing);
    const ratios = Object.fromEntries(Object.keys(one.ours).map((side) => [side, ms[side] / ms[best]]));
    const { guarded, pipeline, ...others } = ratios;
    report.row(
      code(label(one)),
      code(best),
      figure(ms[best]),
      commands.join(", "),
      report.atMost(target, guarded),
      ...(pipeline ? [report.atMost(this.targets.pipeline.worst, pipeline)] : []),
      ...Object.values(others).map(figure),
    );
    return { ...one, ...ratios, target, close: RIVALS.filter((name) => ms[name] < 3 * ms[best]) };
  }

  /** `targetOf` is for the cases that have no `target` of their own. */
  async ratios(title, makeCases, targetOf, ...heads) {
    this.#table(title, "case", ...RESULT_HEADS, ...heads);
    if (!this.only.test(this.report.title)) return;
    for await (const one of await makeCases()) await this.#compare(one, one.target ?? targetOf(one));
  }

  async reads(data, db, cases) {
    const { targets } = this;
    const others = cases[0].ours.otherGuarded ? ["otherPipeline", "otherGuarded"] : [];
    this.#table(
      `Reads of ${data}`,
      "case",
      ...RESULT_HEADS,
      ...["`pipeline()`", ...others].map((name) => `${name} ÷ best`),
    );
    const results = [];
    for (const one of this.#chosen(cases)) {
      // A plan cached for the last case's user would slow every side, and by chance.
      for (const name of ["assets", "tasks", "projects"]) await db.command({ planCacheClear: name });
      results.push(await this.#compare(one, one.isJoin ? targets.join : targets.guarded.worst));
    }
    this.#reads.push(...results);
    return results;
  }

  /** Each pair is one read under two conditions, the costlier first. */
  async #growth(title, heads, pairs) {
    const { report } = this;
    this.#table(title, "roles", "query", "through", ...heads, "ratio");
    for (const [after, before] of pairs.filter(([one, other]) => other && this.#chosen([one]).length > 0)) {
      for (const side of SIDES) {
        const { ms } = await race({
          ours: { after: after.ours[side] },
          rivals: { before: before.ours[side] },
          compares: false,
        });
        const ratio = report.atMost(1.5, ms.after / ms.before);
        report.row(after.roles, after.query, side, figure(ms.before), figure(ms.after), ratio);
      }
    }
  }

  growthWithKeys(data, cases) {
    const find = (user, query) => cases.find((one) => one.user === user && one.query === query);
    const pairs = QUICK_QUERIES.map((query) => [find("20,000 keys", query), find("2,000 keys", query)]);
    return this.#growth(
      `Growth with keys at ${data}`,
      ["2,000 keys, ms", "20,000 keys, ms"],
      pairs.filter(([one]) => one),
    );
  }

  growthWithSize(smaller, larger) {
    const pairs = larger.map((one, index) => [one, smaller[index]]);
    const pages = pairs.filter(([{ user, query }]) => user === "light" && query === "first page");
    return this.#growth("Growth with size, for the light user", ["smaller size, ms", "larger size, ms"], pages);
  }

  /** Against the rivals that came close to the best in `results`. */
  async throughput(data, results) {
    const { report } = this;
    const heads = ["best rival, requests a second", "guarded ÷ best", "`pipeline()` ÷ best"];
    this.#table(`Throughput at ${data}, with 32 in flight`, "user", "query", ...heads);
    const isTypical = ({ user, query }) => /^20(,000)? keys/.test(user) && QUICK_QUERIES.includes(query);
    for (const one of this.#chosen(results.filter(isTypical))) {
      const { guarded, pipeline } = one.ours;
      const rates = await throughput({
        ...Object.fromEntries(one.close.map((name) => [name, one.rivals[name]])),
        guarded,
        pipeline,
      });
      const best = Math.max(...one.close.map((name) => rates[name]));
      const ratios = [report.atLeast(this.targets.throughput, rates.guarded / best), figure(rates.pipeline / best)];
      report.row(one.user, one.query, figure(best), ...ratios);
    }
  }

  async mongoose(makeCases) {
    const { report } = this;
    const heads = ["bare driver ms", "Mongoose ms", "guarded collection ms", "guarded Mongoose ms", "ratio"];
    this.#table("Pages through Mongoose", "version", "roles", "query", ...heads);
    if (!this.only.test(report.title)) return;
    for await (const one of makeCases()) {
      const { bare, mongoose, guarded, both } = (await race(one)).ms;
      const ratio = report.atMost(1.15, both / (guarded + mongoose - bare));
      report.row(one.version, one.roles, one.query, ...[bare, mongoose, guarded, both].map(figure), ratio);
    }
  }

  async changes(makeCases) {
    const { report } = this;
    const heads = [
      "guarded, events a second",
      "÷ bare with both images",
      "÷ bare with `updateLookup`",
      "÷ bare without documents",
    ];
    this.#table("Change streams", "roles", "changes", ...heads);
    if (!this.only.test(report.title)) return;
    for await (const one of makeCases()) {
      const { guarded, ...bare } = (await race(one)).ms;
      const ratios = Object.values(bare).map((ms) => report.atLeast(0.5, ms / guarded));
      report.row(one.roles, one.query, figure((1000 * one.count) / guarded), ...ratios);
    }
  }

  async sharding(makeCases) {
    const { report } = this;
    const heads = ["best way by hand", "its ms", "guarded ÷ best", "shards of the source"];
    report.table("One tenant's requests on two shards", "roles", "request", ...heads);
    if (!this.only.test(report.title)) return;
    for await (const one of makeCases()) {
      const { ms, best } = await race(one);
      const shards = report.atMost(1, (await one.reached()).length).replace(".00", "");
      report.row(one.roles, one.query, best, figure(ms[best]), report.atMost(1.5, ms.guarded / ms[best]), shards);
    }
  }

  planning() {
    const { report } = this;
    if (!this.only.test("Planning")) return;
    report.table("Planning", "query", "`pipeline()`, µs", "CASL, three rules and `accessibleBy`, µs", "ratio");
    for (const { query, ours, theirs } of againstCasl())
      report.row(query, figure(ours), figure(theirs), report.atMost(3, ours / theirs));
    report.table("Memory while planning", "calls", "heap MB", "resident MB");
    for (const { calls, heap, resident } of memory()) report.row(whole(calls), figure(heap), figure(resident));
    report.table("Large inputs", "input", "`compile()` ms", "`pipeline()` ms", "pipeline in memory, kB");
    for (const { input, compiling, planning, kilobytes } of scaling())
      report.row(input, figure(compiling), figure(planning), figure(kilobytes));
  }

  async worstRequests(uri, db) {
    const { report } = this;
    report.table("Worst requests", "request", "kB", "outcome", "longest hold on the event loop, ms", "MB");
    for (const name of Object.keys(WORST_REQUESTS).filter((one) => this.only.test(`${report.title}: ${one}`))) {
      const { bytes, outcome, longestTurnMs, megabytes } = await measure(uri, db, name);
      const cost = [report.atMost(LONGEST_HOLD_MS, longestTurnMs), report.atMost(MOST_MEGABYTES, megabytes)];
      report.row(code(name), figure(bytes / 1000), outcome.split(" ").at(-1), ...cost);
    }
  }

  async growing(uri, db) {
    const { report, targets } = this;
    const heads = ["ms", "ms at ten times", "ratio", "MB", "MB at ten times", "longest hold at ten times, ms"];
    this.#table("Ten times the work", "request", "usual size", ...heads);
    for (const [name, size] of Object.entries(GROWING).filter(([one]) => this.only.test(`${report.title}: ${one}`))) {
      const [usual, large] = [await measure(uri, db, name, size), await measure(uri, db, name, 10 * size)];
      if (usual.outcome !== "done" || large.outcome !== "done") throw new Error(`${name}: ${large.outcome}`);
      report.row(
        name,
        whole(size),
        ...[usual.ms, large.ms].map(figure),
        report.atMost(targets.tenfold, large.ms / usual.ms),
        figure(usual.megabytes),
        report.atMost(MOST_MEGABYTES, large.megabytes),
        report.atMost(LONGEST_HOLD_MS, large.longestTurnMs),
      );
    }
  }

  summary() {
    const { report, targets } = this;
    this.#table("All reads", "through", "cases", "geometric mean", "median", "worst");
    for (const [side, isJoin] of [false, true].flatMap((kind) => SIDES.map((one) => [one, kind]))) {
      const ratios = this.#reads.filter((one) => one.isJoin === isJoin).map((one) => one[side]);
      if (ratios.length === 0) continue;
      const { mean, worst } = isJoin && side === "guarded" ? { mean: Infinity, worst: targets.join } : targets[side];
      const figures = [report.atMost(mean, geometricMean(ratios)), figure(median(ratios))];
      report.row(
        side + (isJoin ? ", joins and chains" : ""),
        ratios.length,
        ...figures,
        report.atMost(worst, Math.max(...ratios)),
      );
    }
  }
}

// `rolepipe/audit`: who has what, and what a change of the policy does.

import type * as Api from "../../audit";
import type { Core } from "../core";
import type { GrantsRequest, PermittedPaths } from "../core/protocol";
import { type Counted, countAll, type Group, MOST_EXAMPLES, namedPaths, requireCore } from "./groups";

const ACTIONS = ["read", "update", "delete"] as const;
const NO_ACCESS: PermittedPaths = { read: null, update: null, delete: null };

const sorted = (names: string[]): string[] => [...new Set(names)].sort();

function requestOf(
  { collection, keys }: Counted,
  { matched, names, nested }: Group,
  policy: number,
  paths: string[] = [],
): GrantsRequest {
  return { collection, keys: keys[policy]!, matched: matched[policy]!, names, nested, paths };
}

export const accessMatrix: typeof Api.accessMatrix = async (policy, db, users, options) => {
  const core = requireCore(policy, "policy");
  const { collections, counted } = await countAll([core], db, users, options);
  const rows = counted.flatMap((one) => rowsOf(core, one));
  const unreached = collections.flatMap((collection) => {
    const reached = new Set(rows.filter((row) => row.collection === collection).map(({ role }) => role));
    return core
      .rules(collection)
      .roleNames.flatMap((role) => (role === null || reached.has(role) ? [] : [{ collection, role }]));
  });
  return { rows, unreached };
};

function rowsOf(core: Core, counted: Counted): Api.MatrixRow[] {
  const { user, collection, groups } = counted;
  const byRole: Api.MatrixRow[] = [];
  for (const group of groups) {
    for (const [index, grants] of core.call("roleGrants", requestOf(counted, group, 0))) {
      const row = (byRole[index] ??= {
        user,
        collection,
        role: grants.role,
        documents: 0,
        read: [],
        update: [],
        delete: false,
      });
      row.documents += group.documents;
      row.read = sorted([...row.read, ...grants.read]);
      row.update = sorted([...row.update, ...grants.update]);
      row.delete ||= grants.delete;
    }
  }
  return Object.values(byRole);
}

export const accessDiff: typeof Api.accessDiff = async (before, after, db, users, options) => {
  const cores = [requireCore(before, "before"), requireCore(after, "after")];
  return (await countAll(cores, db, users, options)).counted.flatMap((one) => changesOf(cores, one));
};

function changesOf(cores: Core[], counted: Counted): Api.AccessChange[] {
  const { user, collection, groups } = counted;
  const paths = namedPaths(cores, collection);
  const judged = groups.map((group) => {
    const [before, after] = cores.map((core, policy) =>
      core.has(collection) ? core.call("permittedPaths", requestOf(counted, group, policy, paths)) : NO_ACCESS,
    );
    return { ...group, before: before!, after: after! };
  });
  return ACTIONS.flatMap((action) => {
    const each = judged.map(({ before: { [action]: before }, after: { [action]: after }, ...group }) => ({
      ...group,
      isGained: !before && after !== null,
      isLost: !after && before !== null,
      gainedFields: onlyIn(after, before),
      lostFields: onlyIn(before, after),
    }));
    const [gained, lost] = [each.filter(({ isGained }) => isGained), each.filter(({ isLost }) => isLost)];
    const changed = each.filter(({ gainedFields, lostFields }) => gainedFields.length + lostFields.length > 0);
    if (gained.length + lost.length + changed.length === 0) return [];
    return {
      user,
      collection,
      action,
      gained: total(gained),
      lost: total(lost),
      gainedFields: widest(changed.flatMap(({ gainedFields }) => gainedFields)),
      lostFields: widest(changed.flatMap(({ lostFields }) => lostFields)),
      examples: examplesOf(gained.length + lost.length > 0 ? [...gained, ...lost] : changed),
    };
  });
}

/** None, unless the action is allowed on both sides. */
function onlyIn(paths: string[] | null, others: string[] | null): string[] {
  const known = new Set(others);
  return paths && others ? paths.filter((path) => !known.has(path)) : [];
}

/** Without the paths that lie inside another, and without `*` beside a field that it would stand for. */
function widest(paths: string[]): string[] {
  const named = sorted(paths.filter((path) => path !== "*"));
  return named.length === 0
    ? sorted(paths)
    : named.filter((path) => !named.some((other) => path.startsWith(`${other}.`)));
}

function total(groups: Group[]): number {
  return groups.reduce((sum, { documents }) => sum + documents, 0);
}

function examplesOf(groups: Group[]): unknown[] {
  const all = groups.flatMap(({ examples }) => examples).sort(([a], [b]) => a - b);
  return all.slice(0, MOST_EXAMPLES).map(([, id]) => id);
}

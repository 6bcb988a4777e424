// Roles as constants, and the type of what they let a read give.
import type { Db, ObjectId } from "mongodb";
import {
  type AccessConfig,
  type AccessDefinition,
  AccessPermissions,
  compile,
  defineRole,
  type MongalayerCollection,
  type Visible,
} from "rolepipe";

const { None, Read, Create, Update, ReadWrite } = AccessPermissions;
interface Team {
  name: string;
  kind: "open" | "closed";
  budget: number;
  note?: string;
  createdAt: Date;
  profile: { phone: string; avatar: string } | null;
  members: { id: string; email: string }[];
}
type Payload = { user: { id: string; roles: string[] } };
declare const db: Db;

const role = defineRole<Team, Payload>();
export const admin = role({
  role: "admin",
  filter: { kind: "open", $$in: ["admin", "%%user.roles"], budget: { $type: "number" } },
  collection: { target: "orgs", targetFilter: { owner: "%%user.id" }, targetField: "teams", localField: "_id" },
  document: ReadWrite,
  validators: { create: ({ accessData }, doc) => doc.name !== accessData.user.id },
});
export const member = role({ role: "member", fields: { budget: Update, "profile.phone": 0, "members.email": None } });
const visitor = role({ role: "visitor", document: None, fields: { name: Read, "profile.avatar": Read } });
const banned = role({ role: "banned", filter: { name: "%%user.id" }, document: None, onUnknown: "apply" });
const plain = role({ role: "plain" });
const checked = { role: "checked", filter: { kind: "open" }, onUnknown: "apply" } satisfies AccessDefinition<Team>;

// @ts-expect-error: not a property
role({ role: "a", filtre: {} });
// @ts-expect-error: not a field
role({ role: "a", filter: { name: "a", knd: "open" } });
// @ts-expect-error: not a field
role({ role: "a", fields: { name: Read, bugdet: None } });
// @ts-expect-error: not a path into the payload
role({ role: "a", filter: { budget: "%%user.budget" } });
// @ts-expect-error: no name
role({ document: Read });
// @ts-expect-error: not flags
role({ role: "a", document: "read" });

const teams: MongalayerCollection<Team, Payload> = {
  access: [banned, admin, member, visitor, checked, role({ role: "inline" })],
};
const untyped = defineRole()({ role: "a", filter: { $$ne: ["%%user", null] }, fields: { x: 0 }, onUnknown: "skip" });
const policy = compile({ teams, others: { access: [untyped, admin] } });

/** The paths of `T` that are optional. */
type Optional<T> = T extends Date | ObjectId
  ? never
  : T extends (infer Item)[]
    ? Optional<Item>
    : T extends object
      ? { [K in keyof T & string]: (object extends Pick<T, K> ? K : never) | `${K}.${Optional<T[K]>}` }[keyof T &
          string]
      : never;
type Same<A, B> = [A, B] extends [B, A] ? true : false;
declare function optionalIn<const Roles extends { role: string }[]>(
  ...roles: Roles
): <Paths>(same: Same<Optional<Visible<Team, Roles>>, Paths | "note">) => void;

type OfMember = "budget" | "profile.phone" | "members.email";
type Roots = Exclude<keyof Team, "note">;
type Everything = Roots | "profile.phone" | "profile.avatar" | "members.id" | "members.email";

optionalIn()<never>(true);
optionalIn(admin, plain)<never>(true);
optionalIn(banned, admin)<never>(true);
optionalIn(admin, member)<OfMember>(true);
// @ts-expect-error: the comparison can fail
optionalIn(admin, member)<"budget">(true);
optionalIn(visitor)<Exclude<Roots, "name"> | "profile.phone">(true);
optionalIn(role({ role: "a", fields: { members: None } }))<"members">(true);
optionalIn({ role: "a", fields: { budget: None } } as const)<"budget">(true);

// Flags that the types cannot tell may hide.
declare const isStrict: boolean;
declare const byName: Record<string, typeof Read>;
optionalIn(role({ role: "a", fields: { budget: Read | Create } }))<"budget">(true);
optionalIn(role({ role: "a", fields: isStrict ? { budget: None } : {} }))<"budget">(true);
optionalIn(role({ role: "a", fields: isStrict ? { budget: None } : undefined }))<"budget">(true);
optionalIn(role({ role: "a", document: isStrict ? None : undefined }))<Everything>(true);
optionalIn(role({ role: "a", document: None, fields: { note: Read, name: isStrict ? Read : undefined } }))<Roots>(true);
optionalIn(defineRole()({ role: "a", document: None, fields: byName }))<Everything>(true);
optionalIn(admin, checked)<Everything>(true);

// TypeScript types this array by its first element alone.
const wide = { role: "wide" };
const narrow = { role: "narrow", fields: { budget: None } };
export const folded = [wide, narrow];
export const access = [banned, plain, admin, member];
export const results: true[] = [
  true satisfies Same<Optional<Visible<Team, typeof access>>, OfMember | "note">,
  true satisfies Same<Optional<Visible<Team, typeof folded>>, Everything | "note">,
  true satisfies Same<Optional<Visible<Team, AccessConfig<Team>>>, Everything | "note">,
  true satisfies Same<Optional<Visible<Team>>, Everything | "note">,
  true satisfies Same<Optional<Visible<Team, [typeof admin], typeof None>>, "note">,
  true satisfies Same<Visible<Team, [typeof onlyName], typeof None>["budget"], number | undefined>,
  true satisfies Same<Visible<Team, [typeof onlyName]>["budget"], number>,
  true satisfies Same<Visible<{ _id: { org: string }; a: 1 }>["_id"], { org: string }>,
];
const onlyName = role({ role: "a", fields: { name: Read } });

interface Folder {
  name: string;
  children: Folder[];
}
type Shape = { kind: "circle"; radius: number } | { kind: "square"; side: number };

export async function read(payload: Payload, folder: Visible<Folder>): Promise<unknown[]> {
  const guarded = policy.guard(db, payload).collection("teams");
  const [team] = await guarded.find<Visible<Team, typeof access>>({ budget: 1 }).toArray();
  if (!team) return [];
  // @ts-expect-error: a member does not see it
  team.budget.toFixed();
  // @ts-expect-error: nor this
  team.members.map(({ email }) => email.length);
  const asBefore: number | undefined = (await guarded.findOne())?.budget.valueOf();
  const one = await guarded.findOne<Visible<Team>>();
  const shape = {} as Visible<Shape, [{ role: "a"; fields: { side: 0 } }]>;
  const size: number = shape.kind === "circle" ? shape.radius : (shape.side ?? 0);
  const name: string | undefined = folder.children?.[0]?.children?.[0]?.name;
  return [
    team._id.toHexString(),
    team.createdAt.getTime(),
    team.profile?.avatar.length,
    asBefore,
    one?._id,
    size,
    name,
  ];
}

export async function readInOtherWays(payload: Payload): Promise<(Visible<Team, typeof access> | null)[]> {
  const guarded = policy.guard(db, payload).collection("teams");
  return [await guarded.findOneAndDelete({}), await guarded.aggregate<Visible<Team, typeof access>>().next()];
}

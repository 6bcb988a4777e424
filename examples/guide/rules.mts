// What the rules of all collections share.
import { AccessPermissions, type MongalayerCollection } from "rolepipe";
import type { z } from "zod";

export type User = { id: string; email: string };
export type Payload = { user: User | null; shareToken: string | null };

export type Rules<Schema extends z.ZodType> = MongalayerCollection<z.infer<Schema>, Payload>;

export const { None, Read, Create, ReadUpdate, ReadWrite } = AccessPermissions;
export const ReadCreate = Read | Create;

export type Rank = "owner" | "admin" | "member";

/** Holds when the user has one of these ranks in the document's organisation. */
export function hasRank(...ranks: Rank[]) {
  return {
    target: "memberships",
    targetFilter: { userID: "%%user.id", rank: { $in: ranks } },
    targetField: "orgID",
    localField: "orgID",
  } as const;
}

export const isMember = hasRank("owner", "admin", "member");
export const isManager = hasRank("owner", "admin");

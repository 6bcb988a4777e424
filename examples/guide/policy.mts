import { compile } from "rolepipe";
import { memberships } from "./memberships.mjs";
import { notes } from "./notes.mjs";
import { orgs } from "./orgs.mjs";
import { shares } from "./shares.mjs";

export const policy = compile({ orgs, memberships, notes, shares }, { strict: true });

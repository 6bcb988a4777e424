// The ways in which the tests shard a collection.
import { MinKey } from "mongodb";

const TENANTS = [1, 2, "", "m"];

export const LAYOUTS = {
  hashed: { key: { _id: "hashed" } },
  /** The second shard has the tenant 1 and the names before "m". Documents without a tenant go by their `_id`. */
  ranged: {
    key: { tenant: 1, _id: 1 },
    begin: [
      ...[2, 3, 5, 8].map((_id) => ({ tenant: null, _id })),
      ...TENANTS.map((tenant) => ({ tenant, _id: new MinKey() })),
    ],
  },
  byTenant: { key: { tenant: 1 }, begin: TENANTS.map((tenant) => ({ tenant })) },
};

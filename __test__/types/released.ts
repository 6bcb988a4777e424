// Programs that read a config, or call its validators, as the first release's types allowed.
import type { MongoClient } from "mongodb";
import {
  type AccessAlternativeCollection,
  type AccessConfig,
  type AccessValidatorContext,
  defineUpdateAccessValidator,
} from "rolepipe";

interface Asset {
  _id: string;
  projectID: string;
  cost: number;
}

declare const roles: AccessConfig<Asset>;
declare const client: MongoClient;

for (const { collection } of roles) {
  if (!collection) continue;
  const names: string[] = [collection.target, collection.targetField, collection.localField];
  const optional: (string | undefined)[] = [collection.targetFieldArrayPath, collection.targetRoles?.[0]];
  void [names, optional, collection.targetFilter, collection.targetRoles?.map((name) => name.length)];
  collection.target = `test_${collection.target}`;
}

const through = (relation: AccessAlternativeCollection<Asset>): AccessConfig<Asset> => [
  { role: "owner", collection: { ...relation, localField: "projectID" } },
];
void through;

const context: AccessValidatorContext = {
  database: "app",
  collection: "assets",
  action: "update",
  accessData: {},
  client,
};
const { validator } = defineUpdateAccessValidator<Asset>()(["cost"], ({ role }, doc) => role.length > doc.cost);
void validator(context, { _id: "a", projectID: "p", cost: 1 }, {});

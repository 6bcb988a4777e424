// Requests whose cost could grow faster than their size. Each is measured at its `usual` size, and at ten times that.
import { compile } from "rolepipe";
import { failingBulk } from "../loads.mjs";
import { owner, uploader } from "../roles.mjs";

const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const writing = (role) => ({ ...role, document: 7 });
const user = { id: "user 0" };
const teams = times(10_000, (index) => `team ${index}`);
const byId = (size, update) => times(size, (_id) => ({ updateOne: { filter: { _id }, update: update(_id) } }));
const increment = () => ({ $inc: { n: 1 } });
const hidingTwo = (index) => ({
  role: `role${index}`,
  filter: { [`t${index}`]: "%%user.id" },
  fields: { [`a${index}`]: 0, [`b${index}`]: 0 },
});

function underRelation(size, by, write, more) {
  const { documents, indexes, write: failing } = failingBulk(size, by);
  const projects = [{ _id: documents[0].projectID, owner: user.id }];
  return {
    access: [writing({ ...owner, ...more })],
    data: { assets: documents, projects },
    indexes,
    run: write ?? failing,
  };
}

const VALIDATED = { validators: { update: { validator: () => true } } };
const bySlug = (size) => (to) =>
  to.bulkWrite(times(size, (slug) => ({ updateOne: { filter: { slug }, update: increment() } })));

/** `make` gives the roles of `assets`, the `data` by collection, the `indexes` of the assets, and what to `run` on them. */
const REQUESTS = {
  "a bulk write by `_id`, under 10,000 teams": {
    usual: 1400,
    make: (size) => ({
      access: [writing({ role: "member", filter: { team: { $in: "%%teams" } } })],
      data: { assets: times(size, (_id) => ({ _id, team: teams[_id % teams.length] })) },
      user: { teams },
      run: (to) => to.bulkWrite(byId(size, increment)),
    }),
  },
  "a bulk write that sets a different field each time, under five roles": {
    usual: 1400,
    make: (size) => ({
      access: times(5, (index) => writing({ role: `role${index}`, filter: { [`t${index}`]: "%%user.id" } })),
      data: { assets: times(size, (_id) => ({ _id, [`t${_id % 5}`]: user.id })) },
      run: (to) => to.bulkWrite(byId(size, (index) => ({ $set: { [`f${index}`]: 1 } }))),
    }),
  },
  "a bulk write by `_id` under a relation, one in 20 failing": {
    usual: 300,
    make: (size) => underRelation(size, "_id"),
  },
  "the same by a unique field": { usual: 300, make: (size) => underRelation(size, "slug") },
  "the same by `_id`, with a validator": {
    usual: 300,
    make: (size) => underRelation(size, "_id", undefined, VALIDATED),
  },
  "the same by a unique field, with a validator": {
    usual: 300,
    make: (size) => underRelation(size, "slug", undefined, VALIDATED),
  },
  "a bulk write by a unique field under a relation, none failing": {
    usual: 300,
    make: (size) => underRelation(size, "slug", bySlug(size)),
  },
  "`updateMany` under a validator": {
    usual: 10_000,
    make: (size) => ({
      access: [writing({ ...uploader, ...VALIDATED })],
      data: { assets: times(size, (_id) => ({ _id, uploaderID: user.id, n: 0 })) },
      run: (to) => to.updateMany({}, increment()),
    }),
  },
  "the same for a user with as many teams": {
    usual: 1000,
    make: (size) => ({
      ...REQUESTS["`updateMany` under a validator"].make(size),
      user: { user, teams: teams.slice(0, size) },
    }),
  },
  "`findOne` under a chain of folders": {
    usual: 300,
    make(size) {
      const tree = { target: "folders", targetFilter: { owner: "%%user.id" }, parentField: "parentID" };
      const folder = (_id) => (_id === 0 ? { _id, owner: user.id } : { _id, parentID: _id - 1 });
      return {
        access: [{ role: "owner", collection: { ...tree, targetField: "_id", localField: "folderID" } }],
        data: { assets: [{ _id: 0, folderID: size - 1 }], folders: times(size, folder) },
        run: (to) => to.findOne({ _id: 0 }),
      };
    },
  },
  "`compile` of roles that each hide two fields": {
    usual: 50,
    make: (size) => ({ access: [], data: {}, run: () => compile({ assets: { access: times(size, hidingTwo) } }) }),
  },
};

export const GROWING = Object.fromEntries(Object.entries(REQUESTS).map(([name, { usual }]) => [name, usual]));

export function growingRequest(name, size) {
  const { access, ...rest } = REQUESTS[name].make(size);
  return { rules: { access }, user: { user }, ...rest };
}

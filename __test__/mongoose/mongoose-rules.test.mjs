// Elements, references, maps and verify, through Mongoose's own ways to change a document.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { test } from "node:test";
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { load, refusedIn, stored } from "../support/database.mjs";
import { db, eachMongoose, uri } from "../support/mongoose.mjs";
import { ann, None, ReadUpdate, ReadWrite, Update } from "../support/policies.mjs";

const member = {
  role: "member",
  document: ReadUpdate,
  fields: { "logins.*.token": None, drafts: None, "drafts.{%%user.id}": ReadWrite },
  elements: { likes: { write: { $eq: "%%user.id" } }, comments: { write: { by: "%%user.id" } } },
};
const policy = compile(
  {
    files: { access: [{ role: "owner", filter: { by: "%%user.id" } }] },
    posts: {
      references: { files: "files" },
      verify: async ({ client, database, session }) =>
        (await stored(client.db(database), "posts", { session }))[0].title !== "forbidden",
      access: [member],
    },
  },
  { strict: true },
);
const post = {
  _id: 1,
  likes: ["ben"],
  comments: ["ben", "ann"].map((by, index) => ({ _id: index + 1, by, text: "old" })),
  files: [],
  logins: { git: { token: "secret", name: "old" } },
  drafts: { ann: "a", ben: "b" },
  __v: 0,
};

eachMongoose((mongoose) => {
  /** Gives a function that loads the post as Ann, changes it and saves it. */
  async function editing(t) {
    await load(db, { posts: [post], files: ["ann", "ben"].map((by, _id) => ({ _id, by })) });
    const connection = mongoose.createConnection();
    t.after(() => connection.destroy());
    const { runAs } = guardMongoose(policy, connection);
    const login = new mongoose.Schema({ token: { type: String, default: "made" }, name: String }, { _id: false });
    const paths = {
      title: String,
      likes: [String],
      comments: [{ _id: Number, by: String, text: String }],
      files: [Number],
    };
    const maps = { logins: { type: Map, of: login }, drafts: { type: Map, of: String } };
    const Post = connection.model("Post", new mongoose.Schema({ _id: Number, ...paths, ...maps }));
    await connection.openUri(uri, { dbName: db.databaseName });
    await Post.init();
    return (change) =>
      runAs(ann, async () => {
        const loaded = await Post.findById(1);
        change(loaded);
        await loaded.save();
        return (await stored(db, "posts"))[0];
      });
  }

  test("push, pull, addToSet and an edit work on the user's own elements", async (t) => {
    const edit = await editing(t);
    assert.deepEqual((await edit(({ likes }) => likes.push("ann"))).likes, ["ben", "ann"]);
    assert.deepEqual((await edit(({ likes }) => likes.pull("ann"))).likes, ["ben"]);
    assert.deepEqual((await edit(({ likes }) => likes.addToSet("ann"))).likes, ["ben", "ann"]);
    assert.equal((await edit(({ comments }) => (comments.id(2).text = "new"))).comments[1].text, "new");
    assert.deepEqual((await edit(({ comments }) => comments.id(2).deleteOne())).comments, [post.comments[0]]);
    assert.deepEqual((await edit(({ files }) => files.push(0))).files, [0]);
  });

  test("each rule refuses a save that breaks it", async (t) => {
    const edit = await editing(t);
    for (const change of [
      ({ likes }) => likes.push("cy"),
      ({ likes }) => likes.pull("ben"),
      ({ comments }) => (comments.id(1).text = "new"),
      ({ comments }) => comments.id(1).deleteOne(),
      ({ files }) => files.push(1),
      ({ drafts }) => drafts.set("ben", "new"),
      (loaded) => (loaded.title = "forbidden"),
    ])
      await refusedIn(db, "posts", () => edit(change));
  });

  test("a Map shows only what its patterns allow, and a save keeps the rest", async (t) => {
    const edit = await editing(t);
    const { logins, drafts } = await edit((loaded) => {
      assert.deepEqual([loaded.logins.get("git").token, [...loaded.drafts.keys()]], [undefined, ["ann"]]);
      loaded.logins.get("git").name = "new";
      loaded.drafts.set("ann", "new");
    });
    assert.deepEqual([logins, drafts], [{ git: { token: "secret", name: "new" } }, { ann: "new", ben: "b" }]);
  });

  test("hidden defaults in Maps, nested ones too, need no permission, are not shown and are not made up", async (t) => {
    const connection = mongoose.createConnection();
    t.after(() => connection.destroy());
    const fields = { "one.*.token": Update, "list.token": None, "lists.*.token": None, "maps.*.*.token": None };
    const { runAs } = guardMongoose(
      compile({ accounts: { access: [{ role: "r", document: ReadWrite, fields }] } }),
      connection,
    );
    const of = new mongoose.Schema(
      { token: { type: String, required: true, default: () => "made" }, n: Number },
      { _id: false },
    );
    const maps = { one: { type: Map, of }, lists: { type: Map, of: [of] }, maps: { type: Map, of: { type: Map, of } } };
    const Account = connection.model(
      "Account",
      new mongoose.Schema(
        { _id: Number, title: String, list: { type: [of], default: undefined }, ...maps },
        { versionKey: false },
      ),
    );
    await connection.openUri(uri, { dbName: db.databaseName });
    await Account.init();
    await load(db, { accounts: [] });
    const holding = (part) => ({ _id: 1, one: { a: part }, lists: { a: [part] }, maps: { a: { b: part } } });
    await runAs(ann, async () => {
      const made = await Account.create(holding({ n: 1 }));
      assert.deepEqual(JSON.parse(JSON.stringify(made)), holding({ n: 1 }));
      assert.deepEqual(made.toObject().one.get("a"), { n: 1 });
      const loaded = await Account.findById(1);
      assert.deepEqual(JSON.parse(JSON.stringify(loaded)), holding({ n: 1 }));
      await loaded.set("title", "new").save();
      loaded.markModified("one");
      await assert.rejects(loaded.save(), ({ message }) => !message.includes("\0"));
      await db.collection("accounts").updateOne({}, { $set: { list: [] } });
      const grown = await Account.findById(1);
      grown.list.push({ n: 2 });
      assert.deepEqual(JSON.parse(JSON.stringify(await grown.save())).list, [{ n: 2 }]);
    });
    assert.deepEqual(await stored(db, "accounts"), [
      { ...holding({ n: 1, token: "made" }), title: "new", list: [{ n: 2, token: "made" }] },
    ]);
  });

  test("a saved subdocument shows no hidden default, by itself or wherever it is put", async (t) => {
    const connection = mongoose.createConnection();
    t.after(() => connection.destroy());
    const hidden = [
      "list.token",
      "list.inner.token",
      "list.plain.token",
      "one.token",
      "map.*.token",
      "plain.deep.token",
    ];
    const fields = Object.fromEntries(hidden.map((path) => [path, Update]));
    const access = [{ role: "r", document: ReadWrite, fields }];
    const { runAs } = guardMongoose(compile({ accounts: { access } }, { strict: true }), connection);
    const token = { type: String, default: () => `secret ${Math.random()}` };
    const of = new mongoose.Schema({ n: Number, token }, { _id: false });
    const element = new mongoose.Schema({ n: Number, token, inner: [of], plain: { token } }, { _id: false });
    const [map, plain] = [
      { type: Map, of, default: {} },
      { n: Number, deep: { n: { type: Number, default: 1 }, token } },
    ];
    const schema = new mongoose.Schema({ _id: Number, list: [element], one: of, map, plain });
    schema.virtual("alias").get((_, __, account) => account.plain);
    const Account = connection.model("Account", schema);
    await connection.openUri(uri, { dbName: db.databaseName });
    await Account.init();
    const list = () => [1, 2].map((n) => ({ n, inner: [{ n }] }));
    const given = () => ({ _id: 1, list: list(), one: { n: 1 }, map: { a: { n: 1 } }, plain: { deep: { n: 1 } } });
    const origins = {
      created: () => Account.create(given()),
      inserted: async () => (await Account.insertMany([given()]))[0],
      async pushed() {
        await db.collection("accounts").insertOne({ _id: 1, list: [], map: {}, plain: { deep: { n: 1 } } });
        const account = await Account.findById(1);
        account.list.push(...list());
        account.one = { n: 1 };
        account.map.set("a", { n: 1 });
        return account.save();
      },
    };
    const uses = {
      array: (from) => from.list,
      element: (from) => from.list[0],
      nested: (from) => from.list[1].inner[0],
      single: (from) => from.one,
      object: (from) => from.plain,
      innerObject: (from) => from.plain.deep,
      objectOfCopy: (from) => new Account(from).plain,
      inMap: (from) => from.map.get("a"),
      map: (from) => from.map,
      objectOfClone: (from) => from.$clone().plain,
      transformed: (from) => from.toJSON({ transform: (_, data) => ({ data }) }),
      virtual: (from) => from.toObject({ virtuals: true, getters: true }),
      shifted: (from) => (from.list.shift(), from),
      reordered: (from) => from.set("list", [{ n: 0, token: null }, ...from.list]),
      spread: (from) => from.set("one", { ...from.one, n: 2 }),
      pushed: (from, to) => (to.list.push(from.list[0]), to),
      assigned: (from, to) => to.set({ list: from.list, one: from.one }),
      inNew: (from) => new Account({ _id: 3, list: from.list, one: from.one }),
      copied: (from) => new Account(from),
      cloned: (from) => from.$clone(),
    };
    for (const [origin, make] of Object.entries(origins))
      for (const [name, use] of Object.entries(uses)) {
        await load(db, { accounts: [{ _id: 2, list: [] }] });
        await runAs(ann, async () => {
          const used = use(await make(), await Account.findById(2));
          const options = used.isNew ? [{}] : [{}, { transform: false }];
          const shown = JSON.stringify([used, used instanceof Account && options.map((one) => used.toObject(one))]);
          assert.match(shown, /"n":/);
          // A new document has defaults of its own, which are not stored.
          const secrets = JSON.stringify(await stored(db, "accounts")).match(/secret [^"]+/g);
          assert.deepEqual(
            secrets.filter((secret) => shown.includes(secret)),
            [],
            `${origin}, ${name}`,
          );
        });
      }

    // What is left out is still what gets saved.
    await load(db, { accounts: [{ _id: 2, list: [] }] });
    await runAs(ann, async () => {
      const [from, to] = [await origins.created(), await Account.findById(2)];
      to.list.push(from.list[0]);
      from.list.reverse();
      from.markModified("list");
      from.set("plain", from.plain).set("plain.n", 1);
      assert.doesNotMatch(JSON.stringify([from, await from.save()]), /secret/);
      assert.doesNotMatch(JSON.stringify(await to.save()), /secret/);
    });
    const [from, to] = await stored(db, "accounts");
    assert.match(from.list[1].inner[0].token, /^secret/);
    assert.match(from.plain.deep.token, /^secret/);
    assert.deepEqual(to.list, [from.list[1]]);

    // A copy that lacks them would get new ones.
    const roundTrips = [
      (made) => made.set({ ...made.toObject(), one: { n: 2 } }),
      (made) => made.set("list", JSON.parse(JSON.stringify(made.list)).reverse()),
      (made) => {
        const clone = made.$clone();
        return clone.set("one", { ...clone.toObject().one, n: 2 });
      },
      (made) => made.set("one", { ...made.one.toJSON(), n: 2 }),
      (made) => made.set("plain", { ...made.plain.toJSON(), n: 2 }),
    ];
    for (const change of roundTrips) {
      await load(db, { accounts: [] });
      const made = await runAs(ann, origins.created);
      const before = await stored(db, "accounts");
      await assert.rejects(
        runAs(ann, () => change(made).save()),
        { code: "UNSAFE_QUERY" },
      );
      assert.deepEqual(await stored(db, "accounts"), before);
    }

    // A transaction that is tried again inserts the same documents again.
    await load(db, { accounts: [] });
    const inserted = await runAs(ann, origins.inserted);
    const first = await stored(db, "accounts");
    await load(db, { accounts: [] });
    await runAs(ann, () => Account.insertMany([inserted]));
    assert.deepEqual(await stored(db, "accounts"), first);
    assert.doesNotMatch(JSON.stringify(inserted), /secret/);

    // Removing an element is no such loss, and a clone's nested objects still note their changes.
    await load(db, { accounts: [] });
    const made = await runAs(ann, origins.created);
    const [before] = await stored(db, "accounts");
    assert.doesNotMatch(JSON.stringify(made), /secret/);
    const clone = made.$clone();
    clone.plain.deep.n = 5;
    made.list.splice(0, 1);
    await runAs(ann, () => made.save().then(() => clone.save()));
    const [after] = await stored(db, "accounts");
    assert.deepEqual([after.list, after.plain.deep], [before.list.slice(1), { ...before.plain.deep, n: 5 }]);
  });

  test("a document with a hidden default is stored as its _id where another refers to it", async (t) => {
    const connection = mongoose.createConnection();
    t.after(() => connection.destroy());
    const access = [{ role: "r", document: ReadWrite, fields: { token: None } }];
    const { runAs } = guardMongoose(compile({ accounts: { access } }), connection);
    const friend = { type: mongoose.Schema.Types.ObjectId, ref: "Account" };
    const token = { type: String, default: "made" };
    const Account = connection.model("Account", new mongoose.Schema({ token, friend, friends: [friend] }));
    await connection.openUri(uri, { dbName: db.databaseName });
    await Account.init();
    await load(db, { accounts: [] });
    const [first, second] = await runAs(ann, async () => {
      const made = await Account.create({});
      return [made, await Account.create({ friend: made, friends: [made] })];
    });
    const saved = await db.collection("accounts").findOne({ friend: { $exists: true } });
    assert.deepEqual([saved.friend, ...saved.friends].map(String), [first.id, first.id]);
    assert.doesNotMatch(JSON.stringify(second), /made/);
  });

  test("a second copy of rolepipe leaves a pushed subdocument's hidden defaults out too", async (t) => {
    // The first copy to guard a connection is the one that patches Mongoose.
    const [first, connection] = [mongoose.createConnection(), mongoose.createConnection()];
    t.after(() => Promise.all([first.destroy(), connection.destroy()]));
    guardMongoose(policy, first);
    const require = createRequire(import.meta.url);
    const dist = dirname(require.resolve("rolepipe"));
    for (const file of Object.keys(require.cache)) if (file.startsWith(dist)) delete require.cache[file];
    const access = [{ role: "r", document: ReadWrite, fields: { "list.token": None } }];
    const second = require("rolepipe").compile({ accounts: { access } });
    const { runAs } = require("rolepipe/mongoose").guardMongoose(second, connection);
    const element = new mongoose.Schema({ n: Number, token: { type: String, default: "made" } }, { _id: false });
    const Account = connection.model("Account", new mongoose.Schema({ _id: Number, list: [element] }));
    await connection.openUri(uri, { dbName: db.databaseName });
    await Account.init();
    await load(db, { accounts: [{ _id: 1, list: [] }] });
    await runAs(ann, async () => {
      const account = await Account.findById(1);
      account.list.push({ n: 2 });
      assert.deepEqual((await account.save()).toJSON().list, [{ n: 2 }]);
    });
  });
});

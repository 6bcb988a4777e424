const STATEMENTS = [
  "updateOne",
  "updateMany",
  "deleteOne",
  "deleteMany",
  "findOneAndUpdate",
  "findOneAndDelete",
  "bulkWrite",
  "insertOne",
];

/** The real database, except that `meddle` runs once, just before the first write statement. */
export function meddled(db, meddle) {
  const pending = [meddle];
  const collection = (name) => {
    const real = db.collection(name);
    for (const method of STATEMENTS) {
      const send = real[method].bind(real);
      real[method] = async (...args) => (await pending.pop()?.(), send(...args));
    }
    return real;
  };
  return Object.assign(Object.create(db), { collection });
}

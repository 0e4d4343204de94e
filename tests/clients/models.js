// Usage: node models.js URI DATABASE. Prints what Mongoose found, as JSON.
import mongoose from "mongoose";

const [uri, dbName] = process.argv.slice(2);
await mongoose.connect(uri, { dbName, autoCreate: false, autoIndex: false });

const stored = { _id: Number, phone: Number };
const model = (name, paths, options) => mongoose.model(name, new mongoose.Schema(paths, options), "people");
const Person = model("Person", stored);
const Strict = model("Strict", stored, { strictQuery: true });
const Declared = model("Declared", { ...stored, contact: { type: [Number], default: undefined } }, { strictQuery: true });

const ids = (documents) => documents.map((document) => document._id);
const reason = (Model) => Model.find({ contact: 7 }).comment("reasoning");
const report = {
  flagged: ids(await reason(Person)),
  strict: ids(await reason(Strict)),
  strictOff: ids(await reason(Strict).setOptions({ strictQuery: false })),
  declared: ids(await reason(Declared)),
  hydrated: (await reason(Person).select("contact"))[0].contact ?? null,
  lean: (await reason(Person).select("contact").lean())[0].contact,
  hydratedDeclared: (await reason(Declared).select("contact"))[0].contact,
};
await mongoose.disconnect();
console.log(JSON.stringify(report));

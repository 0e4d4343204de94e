// Usage: node mongoose_accounts.mjs URI DATABASE. An application with unique, TTL and text indexes tests itself.
import assert from "node:assert/strict";
import { createRequire } from "node:module";

const mongoose = createRequire(new URL("../clients/", import.meta.url))("mongoose");
const [uri, dbName] = process.argv.slice(2);
await mongoose.connect(uri, { dbName });

const Account = mongoose.model(
  "Account",
  new mongoose.Schema({
    email: { type: String, required: true, unique: true },
    bio: { type: String, text: true },
    expiresAt: { type: Date, expires: 0 },
  }),
);
await Account.init();
assert.deepEqual(await Account.diffIndexes(), { toDrop: [], toCreate: [] });
assert.deepEqual(await Account.syncIndexes(), []);

const duplicate = (email) => ({ code: 11000, keyPattern: { email: 1 }, keyValue: { email } });
await assert.rejects(Account.create({ email: "bob@example.com" }), duplicate("bob@example.com"));
const ann = await Account.findOne({ email: "ann@example.com" });
await assert.rejects(ann.set("email", "cat@example.com").save(), duplicate("cat@example.com"));
await ann.set("email", "anne@example.com").save();
await Account.create({ email: "ann@example.com", bio: "sails" });

const score = { score: { $meta: "textScore" } };
const found = await Account.find({ $text: { $search: "bees" } }, score).sort(score);
await mongoose.disconnect();
console.log(found.map((account) => account.email).join(" "));

// Usage: node mongoose_release.mjs VERSION URI NAME. One release of an application, which knows only its own schema.
// It signs up NAME, adds to everybody's account, and prints how many additions were acknowledged.
import assert from "node:assert/strict";
import { createRequire } from "node:module";

const mongoose = createRequire(new URL("../clients/", import.meta.url))("mongoose");
const [version, uri, name] = process.argv.slice(2);
const required = { type: String, required: true };
const isOld = version === "1";
const [address, account] = isOld ? ["mail", "credits"] : ["email", "balance"];
const names = (first, last) => (isOld ? { first, last } : { name: `${first} ${last}` });
const fields = { [address]: { ...required, unique: true }, [account]: { type: Number, required: true } };

await mongoose.connect(uri, { dbName: "shop" });
const User = mongoose.model("User", new mongoose.Schema({ ...fields, ...(isOld ? { first: required, last: required } : { name: required }) }));
await User.init();

await User.create({ [address]: name, [account]: 0, ...names("New", "User") });
await assert.rejects(User.create({ [address]: "ann", [account]: 0, ...names("Other", "Ann") }), { code: 11000 });
let added = 0;
for (const user of await User.find()) {
  await user.validate();
  const filter = { [address]: user[address] };
  added += (await User.updateOne(filter, { $inc: { [account]: 1 } })).modifiedCount;
  const found = await User.findOneAndUpdate(filter, { $inc: { [account]: 1 } }, { returnDocument: "after" });
  assert.ok(found[account] >= user[account] + 2);
  found.set(names("Ann", `Of${name}`)).$inc(account, 1);
  await found.save();
  added += 2;
}
console.log(added);
await mongoose.disconnect();

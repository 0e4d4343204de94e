// Usage: node driver.js URI DATABASE. Prints what the Node driver found, as JSON.
import { MongoClient } from "mongodb";

const [uri, database] = process.argv.slice(2);
const ids = (documents) => documents.map((document) => document._id);

async function drain(options) {
  const client = new MongoClient(uri, options);
  const people = client.db(database).collection("people");
  const cursor = people.find({ contact: { $exists: true } }, { comment: "reasoning", batchSize: 2, sort: { _id: 1 } });
  const first = await cursor.next();
  const cursorId = cursor.id.toString();
  const found = ids([first, ...(await cursor.toArray())]);
  await client.close();
  return { cursorId, found };
}

const client = new MongoClient(uri);
const people = client.db(database).collection("people");
const report = {
  plain: ids(await people.find({ contact: 7 }).toArray()),
  flagged: ids(await people.find({ contact: 7 }, { comment: "reasoning" }).toArray()),
  counted: await people.countDocuments({ contact: { $lt: 10 } }, { comment: "reasoning" }),
  drained: [await drain({}), await drain({ useBigInt64: true }), await drain({ compressors: ["zlib"] })],
};
await client.close();
console.log(JSON.stringify(report));

// Usage: node agenda_workers.js URI JOBS. Several workers drain Agenda's queue, in which each "send" job adds a
// "receipt" job. Prints what each worker ran, and the errors, as JSON.
import { setTimeout as sleep } from "node:timers/promises";
import { MongoBackend } from "@agendajs/mongo-backend";
import { Agenda } from "agenda";
import { MongoClient } from "mongodb";

const WORKERS = 3;
const PATIENCE_MS = 90_000;
const [address, jobs] = process.argv.slice(2);
const runs = [];
const errors = [];

const workers = Array.from({ length: WORKERS }, (_, number) => {
  const backend = new MongoBackend({ address });
  // Agenda polls whether or not its last poll was answered, so a short interval swamps a busy machine.
  const agenda = new Agenda({ backend, name: `worker ${number}`, processEvery: 500, defaultLockLimit: 15 });
  const record = ({ attrs }) => runs.push({ worker: number, name: attrs.name, order: attrs.data.order });
  agenda.define("send", async (job) => {
    record(job);
    await agenda.now("receipt", job.attrs.data);
  });
  agenda.define("receipt", async (job) => void record(job));
  for (const event of ["error", "fail"]) agenda.on(event, (error) => errors.push(String(error)));
  return agenda;
});
await Promise.all(workers.map((agenda) => agenda.start()));

// Agenda announces that a job is complete before it has stored that, so the collection is asked.
const queue = new MongoClient(address).db().collection("agendaJobs");
const finished = () => queue.countDocuments({ lastFinishedAt: { $type: "date" } });
const deadline = Date.now() + PATIENCE_MS;
while ((await finished()) < 2 * Number(jobs) && Date.now() < deadline) await sleep(500);
process.stdout.write(JSON.stringify({ runs, errors }), () => process.exit(0));

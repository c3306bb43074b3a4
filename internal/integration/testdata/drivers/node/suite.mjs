// Runs the steps of the compatibility suite with the Node driver. suite_test.go describes them.
import console from "node:console";
import { readFileSync } from "node:fs";
import process from "node:process";
import cassandra from "cassandra-driver";

const [host, port, caFile, version] = process.argv.slice(2);
const client = new cassandra.Client({
  contactPoints: [host],
  protocolOptions: { port: Number(port), maxVersion: version ? Number(version) : undefined },
  localDataCenter: "dc1",
  keyspace: "app",
  credentials: { username: "cassandra", password: "cassandra" },
  sslOptions: { ca: readFileSync(caFile), rejectUnauthorized: true },
  queryOptions: { consistency: cassandra.types.consistencies.quorum, fetchSize: 7 },
});

/**
 * @param {string} spelled
 * @returns {unknown}
 */
function parseValue(spelled) {
  const [kind, text = ""] = spelled.split(":");
  if (kind === "big") return "x".repeat(Number(text));
  return { null: null, unset: cassandra.types.unset, int: Number(text), text, list: text.split(",") }[kind];
}

/**
 * @param {string} kind
 * @param {string} query
 * @param {unknown[]} values
 * @returns {Promise<string>}
 */
async function run(kind, query, values) {
  if (kind === "batch") {
    await client.batch(values.map((value) => ({ query, params: [value] })), { prepare: true });
    return "rows=0";
  }
  if (kind === "burst") {
    const reads = Array.from({ length: Number(values[0]) }, () => client.execute(query, [], { prepare: true }));
    const results = await Promise.all(reads);
    return `rows=${results.flatMap((result) => result.rows).length}`;
  }
  const rows = [];
  for await (const row of await client.execute(query, values, { prepare: kind === "prepared" })) rows.push(row);
  return `rows=${rows.length} ${JSON.stringify(rows)}`;
}

await client.connect();
for (const line of readFileSync(0, "utf8").trimEnd().split("\n")) {
  const [kind, query, ...values] = line.split("\t");
  console.log(await run(kind, query, values.map(parseValue)).catch((error) => `error ${error.message}`));
}
await client.shutdown();

#!/usr/bin/env node
// Compiles `src/` into `bytecode/`, with the compiler that `package-lock.json` pins. Run `npm ci` here first.
// Usage: build.js [SOURCE_FOLDER OUT_FOLDER]. With folders, it also writes the source maps.
const crypto = require("node:crypto");
const fs = require("node:fs");
const path = require("node:path");
const solc = require("solc");

const CONTRACTS = ["StepVerifier", "FloatUnit", "ResultVerifier", "Referee", "examples/EnergyMarket"];
// Those that a node or a checker recognises at an address.
const RECOGNISED = ["Referee", "StepVerifier", "FloatUnit"];
const [source = path.join(__dirname, "src"), out] = process.argv.slice(2);
const folder = out ?? path.join(__dirname, "bytecode");

const files = fs.readdirSync(source, { recursive: true }).filter((file) => file.endsWith(".sol")).sort();
const read = (file) => [file, { content: fs.readFileSync(path.join(source, file), "utf8") }];
const wanted = ["evm.bytecode.object", "evm.deployedBytecode"];
const input = {
  language: "Solidity",
  sources: Object.fromEntries(files.map(read)),
  settings: {
    evmVersion: "shanghai",
    optimizer: { enabled: true, runs: 200 },
    // So a change to a comment does not change the code.
    metadata: { appendCBOR: false },
    outputSelection: Object.fromEntries(CONTRACTS.map((name) => [`${name}.sol`, { "*": wanted }])),
  },
};
const output = JSON.parse(solc.compile(JSON.stringify(input)));
// Warnings count too, among them that of a contract over Ethereum's limit on code.
if (output.errors) {
  output.errors.forEach((error) => console.error(error.formattedMessage));
  process.exit(1);
}

fs.mkdirSync(folder, { recursive: true });
const deployed = {};
for (const file of CONTRACTS) {
  const name = path.basename(file);
  const { bytecode, deployedBytecode } = output.contracts[`${file}.sol`][name].evm;
  if (RECOGNISED.includes(name)) {
    // The hash is that of the code with zeros in place of its one immutable address.
    const sha256 = crypto.createHash("sha256").update(deployedBytecode.object, "hex").digest("hex");
    const immutables = Object.values(deployedBytecode.immutableReferences).flat().map(({ start }) => start);
    deployed[name] = { sha256, immutables };
  }
  // The step verifier's code holds that of the float unit.
  if (name !== "FloatUnit") {
    fs.writeFileSync(path.join(folder, `${name}.hex`), `${bytecode.object}\n`);
  }
  if (out) {
    fs.writeFileSync(path.join(folder, `${name}.map`), `${files.join(",")}\n${deployedBytecode.sourceMap}\n`);
  }
}
fs.writeFileSync(path.join(folder, "deployed.json"), `${JSON.stringify(deployed, null, 2)}\n`);

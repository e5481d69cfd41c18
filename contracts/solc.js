#!/usr/bin/env node
// npm's compiler, with as much of the command line of `solc` as `forge` needs.
const fs = require("node:fs");
const solc = require("solc");

if (process.argv.includes("--version")) {
  console.log(`Version: ${solc.version()}`);
} else {
  console.log(solc.compile(fs.readFileSync(0, "utf8")));
}

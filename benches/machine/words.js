// Counts generated words, and sends the counts through JSON and a sort.
const WORDS = 1000000;
const counts = new Map();
for (let i = 0; i < WORDS; i++) {
  const word = ((i * 7919) % 30011).toString(36);
  counts.set(word, (counts.get(word) ?? 0) + 1);
}
const sorted = JSON.parse(JSON.stringify([...counts])).sort((a, b) => a[0] < b[0] ? -1 : 1);
process.exit(sorted.reduce((sum, [, count]) => sum + count, 0) === WORDS ? 0 : 1);

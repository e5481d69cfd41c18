// What the address selects in a dispute: a party to follow, and a match.

/** The parties that have entered and have `text` in their id, and the members of the teams with that name. */
function findParties(dispute, text) {
  const byId = dispute.parties().filter((party) => party.includes(text.replace('…', '')));
  const start = `0x${text.toLowerCase().replace(/^0x/, '')}`;
  const teams = [...dispute.teams.values()].flat().filter((team) => team.computation_hash.startsWith(start));
  return [...new Set([...byId, ...teams.flatMap((team) => team.members)])];
}

/** The place that `key` names, such as `0.5`. Null if the dispute has no such place. */
function findSlot(dispute, key) {
  const [, tournament, slot] = (/^(\d+)\.(\d+)$/.exec(key) ?? []).map(Number);
  return dispute.slots(tournament).includes(slot) ? { tournament, slot } : null;
}

/** With no match in the address, it takes the latest of the followed party, or of the dispute. */
function choose(dispute) {
  const candidates = wanted('party') ? findParties(dispute, wanted('party')) : [];
  const party = candidates.length === 1 ? candidates[0] : null;
  const path = party && dispute.path(party);
  const followed = new Map((path ? path.steps : []).map((step) => [keyOf(step.match), step]));
  const latest = () => (path ? path.steps.at(-1)?.match : dispute.foremost());
  const selected = wanted('match') ? findSlot(dispute, wanted('match')) : latest();
  const match = selected && dispute.match(selected.tournament, selected.slot);
  const parent = selected && dispute.tournaments.get(selected.tournament).parent;
  const nearest = match ?? (parent && dispute.matches.get(keyOf(parent)));
  return { dispute, candidates, party, path, followed, match, selected, chain: nearest ? dispute.chain(nearest) : [] };
}

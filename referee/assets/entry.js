// Each party's part in entry: what it is doing, or why it did not get in.

const ENTRANTS_LISTED = 64;
const ABSENCES = {
  'missed-entry': 'missed entry: it was still at work when the longest wait ended',
  'closed-out': 'was still at work when the required parties had entered',
  'fell-silent': 'fell silent',
};

function activity({ activity, steps }) {
  if (activity === 'running') return steps === '0' ? 'running' : `running, ${count(steps, 'step')} reported`;
  return { fetching: 'fetching the machine', queued: 'waiting for its turn to run', absent: 'not here' }[activity];
}

const isSilent = (dispute, party) => party.silent_from !== null && party.silent_from <= dispute.overview.now;
const countSilent = (dispute) => dispute.notEntered.filter((party) => isSilent(dispute, party)).length;

function describeNotEntered(dispute, party) {
  if (party.activity === 'withdrawn') return `withdrew: ${party.reason}`;
  const { outcome, entry_closes } = dispute.overview;
  if (!outcome && entry_closes !== null) return isSilent(dispute, party) ? ABSENCES['fell-silent'] : activity(party);
  // A party is not to blame if the referee was flooded, or if the dispute was called off during entry.
  if (party.absence && outcome !== 'void') return ABSENCES[party.absence];
  return `was ${activity(party)} when entry ended`;
}

function drawAttendance(dispute) {
  const { notEntered, turnout, overview } = dispute;
  const isOpen = !overview.outcome && overview.entry_closes !== null && !dispute.isOver;
  const row = (party, mark, text) =>
    html('li', { class: mark, 'data-key': party }, html('code', { title: party }, nickname(party)), html('span', {}, text));
  const outside = (party) =>
    row(party.party, isOpen && party.activity !== 'withdrawn' && !isSilent(dispute, party) ? 'live' : 'unfinished',
      [party.required && html('b', {}, 'required; '), describeNotEntered(dispute, party)]);
  const inside = (team) =>
    team.members.slice(0, ENTRANTS_LISTED).map((party) =>
      row(party, 'won', ['entered, in team ', html('code', {}, short(team.computation_hash))]));
  const entered = isOpen ? (dispute.teams.get(0) ?? []).slice(0, ENTRANTS_LISTED).flatMap(inside).slice(0, ENTRANTS_LISTED) : [];
  const rows = [...notEntered.map(outside), ...entered];
  if (rows.length === 0) return null;
  const { fetching = 0, queued = 0, running = 0, withdrawn = 0, absent = 0 } = turnout ?? {};
  const all = fetching + queued + running + withdrawn + absent + (isOpen ? overview.parties : 0);
  return html('section', { class: 'card wide', id: 'attendance' },
    html('h2', {}, isOpen ? 'Parties' : 'Parties that did not enter',
      all > rows.length && html('span', {}, `${number(rows.length)} of ${number(all)}`)),
    html('ul', {}, rows));
}

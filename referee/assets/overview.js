// The top of the page: the disputes, any notice, and how this one stands.

const CANDIDATES_LISTED = 12;
const PAUSES = { restart: 'has restarted', freeze: 'was frozen', shedding: 'is overloaded' };
/** A pause explains a clock that has stood still since about then. */
const PAUSE_WITHIN_MILLIS = 1000;

/** `doubts` is their number, or undefined while it is not known. */
function phaseOf(overview, doubts) {
  if (overview.outcome !== 'settled') return overview.outcome ?? 'live';
  // A settled dispute shows its hash only if the verdict accepts it.
  if (!overview.final_state_hash) return 'refused';
  return doubts === 0 ? 'settled' : 'doubted';
}

function drawTab(listed) {
  const phase = phaseOf(listed, listed.doubts);
  const current = listed.dispute === wanted('dispute')?.toLowerCase() ? 'page' : undefined;
  const href = link({ dispute: listed.dispute, match: null, party: null });
  return html('a', { href, 'aria-current': current, class: phase, 'data-key': listed.dispute },
    html('code', {}, short(listed.dispute)), phase === 'doubted' ? 'settled, with doubts' : phase);
}

function headline({ overview, verdict, isOver }, phase) {
  if (phase === 'refused') return 'settled, but not accepted';
  if (phase === 'doubted') return `${overview.outcome_text}, ${verdict ? `with ${count(verdict.doubts.length, 'doubt')}` : 'but its doubts are not known yet'}`;
  if (overview.outcome) return overview.outcome_text;
  if (isOver) return 'no outcome';
  if (overview.entry_closes !== null) return `entry closes in ${duration(Math.max(0, overview.entry_closes - overview.now))}`;
  return `${number(overview.teams_left)} of ${count(overview.teams, 'team')} left`;
}

/** Each report of a node at work puts the close of entry off. */
function drawEntryLimit(dispute) {
  const { overview, terms, turnout, isOver } = dispute;
  const atWork = turnout ? turnout.fetching + turnout.queued + turnout.running - countSilent(dispute) : 0;
  if (isOver || overview.outcome || overview.entry_closes === null || atWork === 0) return null;
  if (overview.entry_closes === terms.max_wait) return html('p', { id: 'entry-limit' }, `That is the longest wait, and ${count(atWork, 'node is', 'nodes are')} at work.`);
  const longest = duration(Math.max(0, terms.max_wait - overview.now));
  return html('p', { id: 'entry-limit' }, `It may wait for ${count(atWork, 'node')} at work, for at most ${longest} more.`);
}

function drawVerdict({ doubts, refusal }) {
  const drawDoubt = (doubt) => html('li', {}, html('code', {}, doubt.kind), ` ${doubt.text}`);
  const warnings = doubts.filter((doubt) => !doubt.refuses);
  return [
    refusal && html('p', { id: 'refusal' }, refusal),
    warnings.length > 0 && html('ul', { id: 'doubts', 'aria-label': 'Doubts' }, warnings.map(drawDoubt)),
  ];
}

function drawFigures(dispute) {
  const { overview } = dispute;
  const ended = (how) => [...dispute.matches.values()].filter((match) => match.ending === how).length;
  const figure = (name, value) => html('div', {}, html('dt', {}, name), html('dd', {}, value));
  return html('dl', {},
    figure('parties', number(overview.parties)), figure('teams', number(overview.teams)),
    figure('by proof', number(ended('proof'))), figure('by timeout', number(ended('timeout'))),
    figure('referee’s time', duration(overview.now)));
}

function drawOverview(dispute, page) {
  const { overview, terms, verdict } = dispute;
  const phase = phaseOf(overview, verdict?.doubts.length);
  const isStill = phase === 'live' && (dispute.isOver || page.trouble);
  const winner = overview.winner !== null && dispute.teams.get(0)?.[overview.winner];
  const address = `api/disputes/${overview.dispute}/transcript`;
  return [
    html('div', { class: ['outcome', isStill ? 'unfinished' : phase] },
      html('h2', { id: 'outcome' }, headline(dispute, phase)),
      drawEntryLimit(dispute),
      overview.final_state_hash && html('p', { 'data-key': 'result' }, 'final state ', html('code', { id: 'result' }, overview.final_state_hash)),
      html('p', { class: 'quiet' },
        html('span', {}, 'from ', hashOf(overview.initial_hash, 8)),
        html('span', { title: terms.referee }, `referee ${nickname(terms.referee)}`),
        winner && html('span', {}, 'won by team ', html('code', {}, short(winner.computation_hash))),
        page.report && !page.report.fault && html('span', {}, `${count(overview.records, 'record')} audited`),
        !page.report && html('a', { href: address, download: `${overview.dispute}.jsonl` }, 'transcript'))),
    drawFigures(dispute),
    verdict && drawVerdict(verdict),
  ];
}

function explainPause({ lastPause, overview }) {
  const isRecent = lastPause && overview.now - lastPause.at < PAUSE_WITHIN_MILLIS;
  return `The clocks are paused, since the referee ${isRecent ? PAUSES[lastPause.cause] : 'is busy'}. Nobody loses time.`;
}

function explainSearch({ candidates, party }) {
  const text = wanted('party');
  if (!text || party) return null;
  if (candidates.length === 0) return `No party that has entered, and no team, fits “${text}”.`;
  const rest = candidates.length - CANDIDATES_LISTED;
  return [
    `“${text}” fits ${count(candidates.length, 'party', 'parties')}. Choose one:`,
    html('span', { class: 'members' }, candidates.slice(0, CANDIDATES_LISTED).map(partyLink), rest > 0 && `and ${number(rest)} more`),
  ];
}

function explainReading({ isWhole, read, truncated, overview }) {
  if (isWhole) return null;
  return `${truncated ? 'This view holds only' : 'Read so far:'} the first ${number(read)} of ${count(overview.records, 'record')}.`;
}

/** All that the reader should know before trusting the rest. */
function drawNotices(view, page) {
  const fault = page.report?.fault;
  const waiting = page.disputes?.length === 0 ? 'No dispute yet. This page shows the first as soon as it is submitted.' : 'Loading…';
  const notices = {
    fault: fault && `This transcript fails its audit, and is shown only up to the fault: ${fault}`,
    trouble: page.trouble,
    waiting: !view && !fault && !page.trouble && waiting,
    pause: view && page.isPaused && !page.trouble && explainPause(view.dispute),
    reading: view && explainReading(view.dispute),
    link: page.hasDroppedMatch && 'This link names a match but no dispute, so the page shows the latest dispute.',
    search: view && explainSearch(view),
  };
  return Object.entries(notices).filter(([, text]) => text).map(([key, text]) => html('span', { 'data-key': key }, text));
}

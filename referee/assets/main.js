// Getting the data, and putting the page together.

const POLL_MILLIS = 400;
const PARTIES_OFFERED = 500;
const embedded = $('data') && JSON.parse($('data').textContent);
const page = { disputes: [], dispute: null, trouble: null, drawn: null, heldUntil: 0 };

/** A settled dispute shows its hash only if the verdict accepts it. */
const isRefused = (overview) => overview.outcome === 'settled' && !overview.final_state_hash;
const phaseOf = (overview) => (isRefused(overview) ? 'refused' : overview.outcome);

function drawVerdict({ doubts, refusal }) {
  const drawDoubt = (doubt) => html('li', {}, html('code', {}, doubt.kind), ` ${doubt.text}`);
  const warnings = doubts.filter((doubt) => !doubt.refuses);
  return [
    refusal && html('p', { id: 'refusal' }, refusal),
    warnings.length > 0 && html('ul', { id: 'doubts', 'aria-label': 'Doubts' }, warnings.map(drawDoubt)),
  ];
}

function drawTab(overview) {
  const current = overview.dispute === page.dispute?.overview.dispute;
  const href = link({ dispute: overview.dispute, match: null });
  return html('a', { href, 'aria-current': current ? 'page' : undefined, class: phaseOf(overview) ?? 'live' },
    html('code', {}, short(overview.dispute)), phaseOf(overview) ?? 'live');
}

function drawOverview(dispute) {
  const { overview, terms, turnout } = dispute;
  const ended = (how) => [...dispute.matches.values()].filter((match) => match.ending === how).length;
  const figure = (name, value) => html('div', {}, html('dt', {}, name), html('dd', {}, value));
  const atWork = turnout ? turnout.fetching + turnout.queued + turnout.running : 0;
  const entry = overview.entry_closes !== null
    && (atWork ? `entry waits for ${count(atWork, 'node')} at work` : `entry closes in ${duration(Math.max(0, overview.entry_closes - overview.now))}`);
  const playing = entry || `${number(overview.teams_left)} of ${count(overview.teams, 'team')} left`;
  const winner = overview.winner !== null && dispute.teams.get(0)?.[overview.winner];
  const transcript = !embedded && html('a', { href: `api/disputes/${overview.dispute}/transcript`, download: `${overview.dispute}.jsonl` }, 'transcript');
  return [
    html('div', { class: ['outcome', phaseOf(overview) ?? (embedded ? 'void' : 'live')] },
      html('h2', { id: 'outcome' }, isRefused(overview) ? 'settled, but not accepted' : (overview.outcome_text ?? (embedded ? 'no outcome' : playing))),
      overview.final_state_hash && html('p', {}, 'final state ', html('code', { id: 'result' }, overview.final_state_hash)),
      dispute.verdict && drawVerdict(dispute.verdict),
      html('p', { class: 'quiet' },
        html('span', {}, 'from ', hashOf(overview.initial_hash, 8)),
        html('span', { title: terms.referee }, `referee ${nickname(terms.referee)}`),
        overview.entry_closes === null && overview.outcome !== 'settled' && atWork > 0 && html('span', {}, `${count(atWork, 'node')} missed entry`),
        winner && html('span', {}, 'won by team ', html('code', {}, short(winner.computation_hash))),
        embedded && !embedded.fault && html('span', {}, `${count(overview.records, 'record')} audited`),
        transcript)),
    html('dl', {},
      figure('parties', number(overview.parties)), figure('teams', number(overview.teams)),
      figure('by proof', number(ended('proof'))), figure('by timeout', number(ended('timeout'))),
      figure('referee’s time', duration(overview.now))),
  ];
}

/** What the address selects, or else the latest match of the followed party or of the dispute. */
function choose(dispute) {
  const text = wanted('party')?.replace('…', '');
  const party = text && dispute.parties().find((party) => party.includes(text));
  const path = party && dispute.path(party);
  const followed = new Map((path ? path.steps : []).map((step) => [keyOf(step.match), step]));
  const [tournament, slot] = (wanted('match') ?? '').split('.').map(Number);
  const pinned = dispute.slots(tournament).includes(slot);
  const match = pinned ? dispute.match(tournament, slot) : path ? path.steps.at(-1)?.match : dispute.foremost();
  const selected = pinned ? { tournament, slot } : (match ?? {});
  const parent = pinned && dispute.tournaments.get(tournament).parent;
  const nearest = match ?? (parent && dispute.matches.get(keyOf(parent)));
  return { dispute, party, path, followed, match, selected, chain: nearest ? dispute.chain(nearest) : [] };
}

function notice(view) {
  if (embedded?.fault) return `This transcript fails its audit, and is shown only up to the fault: ${embedded.fault}`;
  if (page.trouble || !view) return page.trouble ?? 'No dispute yet. This page shows the first as soon as it is submitted.';
  const { read, truncated, overview } = view.dispute;
  if (read < overview.records) return `${truncated ? 'This view holds only' : 'Read so far:'} the first ${number(read)} of ${count(overview.records, 'record')}.`;
  return wanted('party') && !view.party ? `No party with “${wanted('party')}” in its id has entered.` : null;
}

/** Replaces a part of the page only if it differs, so that selected text and tooltips stay. */
function update(id, ...children) {
  const fresh = html('div', {}, children);
  if (fresh.innerHTML !== $(id).innerHTML) show(id, [...fresh.childNodes]);
}

function draw() {
  // A link that is replaced between press and release gets no click.
  if (performance.now() < page.heldUntil) return;
  const { dispute } = page;
  const view = dispute && choose(dispute);
  const text = notice(view);
  update('notice', text);
  [$('notice').hidden, $('follow').hidden] = [!text, !view];
  update('disputes', page.disputes.map(drawTab));
  update('overview', view && drawOverview(dispute));
  update('match', view && drawMatch(view));
  const drawn = view && `${dispute.overview.dispute} ${dispute.read} ${location.hash} ${roundsShown()}`;
  if (drawn === page.drawn) return;
  page.drawn = drawn;
  const focused = document.activeElement?.dataset?.key;
  const scrolled = [...document.querySelectorAll('[data-scroll]')].map((node) => [node.dataset.scroll, node.scrollLeft]);
  show('brackets', view && drawBrackets(view));
  for (const [id, left] of scrolled) document.querySelector(`[data-scroll="${id}"]`)?.scrollTo(left, 0);
  if (focused) document.querySelector(`[data-key="${focused}"]`)?.focus({ preventScroll: true });
  update('parties', view && dispute.parties().slice(0, PARTIES_OFFERED).map((value) => html('option', { value })));
  document.title = view ? `prt ${short(dispute.overview.dispute)}` : 'prt';
}

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(30_000) }).catch(() => {
    throw new Error('The referee does not answer. This is the last that it said; the page keeps trying.');
  });
  const body = await response.json();
  if (!response.ok) throw new Error(`The referee says: ${body.error}.`);
  return body;
}

async function poll() {
  try {
    page.disputes = (await ask('api/disputes')).disputes;
    const id = wanted('dispute')?.toLowerCase() ?? page.disputes[0]?.dispute;
    if (page.dispute?.overview.dispute !== id) page.dispute = null;
    const dispute = page.dispute ?? new Dispute();
    if (id && !(dispute.verdict && (dispute.truncated || dispute.read >= dispute.overview.records))) {
      const path = `api/disputes/${encodeURIComponent(id)}`;
      dispute.merge(await ask(`${path}?since=${dispute.read}`));
      if (dispute.overview.outcome) dispute.verdict ??= await ask(`${path}/verdict`);
      page.dispute = dispute;
    }
    page.trouble = null;
  } catch (error) {
    page.trouble = error.message;
  }
  setTimeout(poll, POLL_MILLIS * (document.hidden || page.trouble ? 5 : 1));
  draw();
}

addEventListener('hashchange', () => {
  page.heldUntil = 0;
  draw();
});
addEventListener('resize', draw);
addEventListener('pointerdown', () => (page.heldUntil = performance.now() + 1000));
addEventListener('pointerup', () => (page.heldUntil = 0));
for (const kind of ['submit', 'change']) {
  $('follow').addEventListener(kind, (event) => {
    event.preventDefault();
    location.hash = link({ party: $('follow').party.value.trim() || null, match: null });
  });
}
if (!embedded) poll();
else {
  if (embedded.document) {
    page.dispute = new Dispute();
    page.dispute.merge(embedded.document);
    page.dispute.verdict = embedded.verdict;
  }
  draw();
}

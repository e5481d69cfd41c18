// Getting the data, and putting the page together.

const POLL_MILLIS = 400;
/** After this long with no answer, the page says so. The request itself may go on. */
const PATIENCE_MILLIS = 3000;
const REQUEST_MILLIS = 30_000;
/** The referee's clock counts as paused once it has stood still for this long. */
const PAUSED_MILLIS = 1500;
const PARTIES_OFFERED = 500;
const NO_ANSWER = 'The referee does not answer. This is the last that it said; the page keeps trying.';

const page = {
  /** All the data of a page that is a file. */
  report: $('data') && JSON.parse($('data').textContent),
  disputes: null,
  dispute: null,
  trouble: null,
  tickedAt: 0,
  isPaused: false,
  hasDroppedMatch: false,
  view: null,
  /** What the tournaments and the tabs were last drawn for. */
  drawn: null,
  tabs: null,
};

/** The dispute that the address names, once it is here. */
function shownDispute() {
  const isWanted = page.report || page.dispute?.overview.dispute === wanted('dispute')?.toLowerCase();
  return isWanted ? page.dispute : null;
}

function drawTabs() {
  const listed = page.disputes ?? [];
  update('disputes', listed.map(drawTab));
  const tabs = `${wanted('dispute')} ${listed[0]?.dispute} ${$('disputes').scrollWidth} ${innerWidth}`;
  const current = $('disputes').querySelector('[aria-current]');
  if (current && tabs !== page.tabs) $('disputes').scrollLeft = current.offsetLeft - ($('disputes').clientWidth - current.clientWidth) / 2;
  page.tabs = tabs;
}

function draw() {
  const dispute = shownDispute();
  const view = dispute && choose(dispute);
  page.view = view;
  update('notice', drawNotices(view, page));
  $('notice').hidden = !$('notice').firstChild;
  for (const id of ['follow', 'marks', 'skip']) $(id).hidden = !view;
  drawTabs();
  update('overview', view && drawOverview(dispute, page));
  update('match', view && drawMatch(view));
  const drawn = view && `${dispute.overview.dispute} ${dispute.read} ${dispute.isOver} ${countSilent(dispute)} ${location.hash} ${roundsShown()}`;
  if (drawn === page.drawn) return;
  page.drawn = drawn;
  update('brackets', view && drawBrackets(view));
  update('parties', view && dispute.parties().slice(0, PARTIES_OFFERED).map((value) => html('option', { value })));
  document.title = view ? `prt ${short(dispute.overview.dispute)}` : 'prt';
}

function showTrouble(trouble) {
  page.trouble = trouble;
  draw();
}

async function ask(path) {
  const impatience = setTimeout(showTrouble, PATIENCE_MILLIS, NO_ANSWER);
  let response, body;
  try {
    response = await fetch(path, { signal: AbortSignal.timeout(REQUEST_MILLIS) });
    body = await response.json();
  } catch {
    throw new Error(NO_ANSWER);
  } finally {
    clearTimeout(impatience);
  }
  if (!response.ok) throw new Error(`The referee says: ${body.error}.`);
  return body;
}

/** Puts the latest dispute into an address that names none, so that a later one changes nothing. */
function pinDispute() {
  if (wanted('dispute') || page.disputes.length === 0) return;
  page.hasDroppedMatch = wanted('match') !== null && page.disputes.length > 1;
  amendAddress({ dispute: page.disputes[0].dispute, match: page.hasDroppedMatch ? null : wanted('match') });
}

async function refreshDispute(id) {
  const dispute = shownDispute() ?? new Dispute();
  if (dispute.isOver && dispute.verdict) return;
  const path = `api/disputes/${encodeURIComponent(id)}`;
  const changes = await ask(`${path}?since=${dispute.read}`);
  if (changes.overview.now !== dispute.overview?.now) page.tickedAt = performance.now();
  page.isPaused = !changes.overview.outcome && performance.now() - page.tickedAt > PAUSED_MILLIS;
  dispute.merge(changes);
  page.dispute = dispute;
  if (dispute.overview.outcome) dispute.verdict ??= await ask(`${path}/verdict`);
}

async function poll() {
  let trouble = null;
  try {
    page.disputes = (await ask('api/disputes')).disputes;
    pinDispute();
    if (wanted('dispute')) await refreshDispute(wanted('dispute'));
  } catch (error) {
    trouble = error.message;
  }
  setTimeout(poll, POLL_MILLIS * (document.hidden || trouble ? 5 : 1));
  showTrouble(trouble);
}

/** The match that a reader has begun to work with stays, while the play goes on. */
function pinMatch() {
  if (!page.view?.match || wanted('match') || page.view.dispute.isOver) return;
  amendAddress({ match: keyOf(page.view.match) });
}

/** On a narrow screen the match lies below the tournaments. */
function revealMatch() {
  if (wanted('match') && getComputedStyle($('match')).position !== 'sticky') $('match').scrollIntoView();
}

function follow(event) {
  event.preventDefault();
  location.hash = link({ party: $('follow').party.value.trim() || null, match: null });
}

addEventListener('hashchange', () => {
  page.hasDroppedMatch = false;
  draw();
});
addEventListener('resize', draw);
// A link to the address that is shown already causes no `hashchange`.
$('brackets').addEventListener('click', (event) => event.target.closest('.box, .cell, .step') && setTimeout(revealMatch));
for (const kind of ['focusin', 'selectstart']) document.querySelector('main').addEventListener(kind, pinMatch);
for (const kind of ['submit', 'change']) $('follow').addEventListener(kind, follow);
$('skip').addEventListener('click', () => $('match').focus());

if (!page.report) poll();
else {
  if (page.report.document) {
    page.dispute = new Dispute();
    page.dispute.merge(page.report.document);
    page.dispute.verdict = page.report.verdict;
    page.dispute.end();
  }
  draw();
}

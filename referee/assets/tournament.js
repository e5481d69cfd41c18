// Tournaments under either schedule: their cards, and the path of one party through them.

const TEAMS_LISTED = 120;
const ENDINGS = { proof: 'by proof', timeout: 'by timeout', inner: 'in the next stage' };

/** The colours of a chart, by state. */
function drawLegend(dispute, title, states) {
  const open = dispute.isOver ? { unfinished: 'unfinished' } : { live: 'in play' };
  const hasOpen = !dispute.isOver || [...dispute.matches.values()].some((match) => match.isUnfinished);
  const all = Object.entries({ ...(hasOpen && open), ...states });
  return html('p', { class: 'legend' }, title, all.map(([state, text]) => html('span', { class: state }, text)));
}

function roundName(tournament, slot) {
  return tournament.rounds ? `round ${roundOf(tournament, slot) + 1}` : bracketRoundName(slot, tournament.bracket);
}

function matchAttributes(view, tournament, slot, kind) {
  const [match, key] = [view.dispute.match(tournament.id, slot), keyOf({ tournament: tournament.id, slot })];
  const marks = [view.chain.includes(match) && 'selected', view.followed.has(key) && 'followed'];
  // A click unfolds the match all the way in.
  const deepest = match && view.dispute.deepest(match);
  return { class: [kind, stateOf(match), ...marks], href: link({ match: deepest ? keyOf(deepest) : key }), 'data-key': `${kind} ${key}` };
}

/** For an inner team, the start of the name of the outer team that it plays for. */
function drawSideMark(dispute, tournament, index) {
  const side = dispute.sideOf(tournament, index);
  return side && html('code', { class: ['for', side.place], title: `Plays for team ${side.name}` }, side.name.slice(0, 4));
}

/** One team in the box of `match`, which may not have started. */
function drawTeamRow(view, tournament, index, match) {
  const side = match?.sides.find((side) => side.team === index);
  const [size, result] = [side?.members.length, side && resultOf(match, side)];
  const isOwn = match && view.followed.get(keyOf(match))?.team === index;
  const how = { proof: 'proof', timeout: 'timeout', inner: `stage ${tournament.stage + 1}` }[match?.ending];
  return html('span', { class: ['row', result, isOwn && 'own'] },
    drawSideMark(view.dispute, tournament.id, index),
    html('code', { class: 'name' }, view.dispute.teamName(tournament.id, index)),
    size > 1 && html('small', { title: count(size, 'member') }, `×${size}`),
    html('em', {}, { won: '✓', lost: how, drawn: `keeps ${side?.kept}` }[result]));
}

function entryState(dispute, tournament, teams) {
  if (!tournament.bracket) return dispute.isOver ? 'The dispute ended before this stage began.' : 'Taking entries. Parties with one commitment form a team.';
  if (teams.length === 0) return 'Nobody entered.';
  if (dispute.overview.outcome === 'void') return 'The dispute is void, so no match was played.';
  return teams.length === 1 ? 'One team entered, and wins without a match.' : 'Only one side entered, and wins without a match.';
}

function drawEntrants(dispute, tournament, teams) {
  const chip = (team) =>
    html('li', {}, drawSideMark(dispute, tournament.id, team.index),
      html('code', {}, short(team.computation_hash)), html('small', {}, `×${team.members.length}`));
  return [
    html('p', { class: 'quiet' }, entryState(dispute, tournament, teams)),
    html('ul', { class: 'chips' }, teams.slice(0, TEAMS_LISTED).map(chip),
      teams.length > TEAMS_LISTED && html('li', {}, `and ${number(teams.length - TEAMS_LISTED)} more`)),
  ];
}

/** `slot` is the one to keep in sight. */
function drawTournament(view, tournament, slot) {
  const [teams, size] = [view.dispute.teams.get(tournament.id), tournament.bracket?.length ?? 0];
  const stride = tournament.stride ? number(1n << BigInt(tournament.stride)) + ' steps' : 'step';
  return html('section', { class: ['card', 'tournament', size > 2 || tournament.stage === 1 ? 'wide' : 'narrow'], 'data-key': tournament.id },
    html('h2', {}, `Stage ${tournament.stage}`,
      html('span', {}, `${count(teams.length, 'team')} · a hash every ${stride}`),
      html('span', { class: 'span' }, stepsIn(tournament.span))),
    tournament.rounds ? drawRounds(view, tournament, slot)
      : size > 1 && !view.dispute.terms.schedule ? drawBracket(view, tournament, slot)
        : drawEntrants(view.dispute, tournament, teams));
}

function drawPath(view) {
  const { party, path, dispute } = view;
  const step = ({ match, alive }) => {
    const tournament = dispute.tournaments.get(match.tournament);
    const [stage, round] = [tournament.stage, roundName(tournament, match.slot)];
    const fate = `${!alive ? 'lost' : isDrawn(match) ? 'stayed in' : 'won'} ${ENDINGS[match.ending] ?? ENDINGS.inner}`;
    const result = match.ending ? fate : match.isUnfinished ? 'unfinished' : 'in play';
    const attributes = matchAttributes(view, { id: match.tournament }, match.slot, 'step');
    return html('a', { ...attributes, href: link({ match: keyOf(match) }), title: `Stage ${stage}, ${round}: ${result}` },
      stage === 1 ? round : `s${stage}`, !alive && ' ✗');
  };
  const groups = [];
  for (const item of path.steps) {
    if (item.match.tournament === 0) groups.push([]);
    groups.at(-1).push(step(item));
  }
  const hasWon = dispute.isWhole && dispute.overview.outcome === 'settled';
  const stillIn = dispute.overview.outcome || dispute.isOver ? 'was still in' : 'is in';
  const fate = !path.alive ? 'is out' : hasWon ? 'won' : stillIn;
  return html('section', { class: 'card wide', id: 'path' },
    html('h2', {}, 'Following ', html('code', { title: party }, nickname(party)),
      html('span', {}, `${fate} after ${count(path.steps.length, 'match', 'matches')}`),
      html('a', { class: 'span', href: link({ party: null }) }, 'stop following')),
    html('ol', { class: 'steps' }, groups.map((group) => html('li', {}, group))));
}

/** The outermost tournament, then each inner one on the way to the selected match and below it. */
function drawBrackets(view) {
  const { dispute, chain, selected } = view;
  const cards = [];
  for (let id = 0, stage = 0; dispute.tournaments.has(id); stage++) {
    const slot = id === selected?.tournament ? selected.slot : (chain[stage]?.slot ?? dispute.slots(id)[0] ?? 1);
    cards.push(drawTournament(view, dispute.tournaments.get(id), slot));
    id = chain[stage]?.inner;
  }
  return [view.party && drawPath(view), drawAttendance(dispute), cards];
}

// Tournaments: a map of every match, and the few rounds around the selected one in full.

const ROUNDS_SHOWN = 4;
const ROUNDS_MAPPED = 10;
const TEAMS_LISTED = 120;
const BOX = { width: 184, height: 44, across: 218, down: 51 };
const ENDINGS = { proof: 'by proof', timeout: 'by timeout', inner: 'in the next stage' };

function roundName(slot, bracket) {
  const depth = depthOf(slot);
  if (bracket.length === 2) return 'only match';
  return ['final', 'semi-final', 'quarter-final'][depth] ?? `round ${depthOf(bracket.length - 1) - depth + 1}`;
}

function matchAttributes(view, tournament, slot, kind) {
  const [match, key] = [view.dispute.match(tournament.id, slot), keyOf({ tournament: tournament.id, slot })];
  const marks = [view.chain.includes(match) && 'selected', view.followed.has(key) && 'followed'];
  // A click unfolds the match all the way in.
  const deepest = match && view.dispute.deepest(match);
  return { class: [kind, stateOf(match), ...marks], href: link({ match: deepest ? keyOf(deepest) : key }), 'data-key': `${kind} ${key}` };
}

function drawMap(view, tournament, top) {
  const size = tournament.bracket.length;
  const rounds = Math.min(depthOf(size - 1) + 1, ROUNDS_MAPPED);
  const place = (slot, rows) => {
    const [depth, share] = [depthOf(slot), 100 / 2 ** depthOf(slot)];
    return { x: `${(slot - 2 ** depth) * share}%`, y: depth * 10, width: `${share}%`, height: rows * 10 };
  };
  const cells = [];
  for (let slot = 1; slot < Math.min(size, 2 ** rounds); slot++) {
    const attributes = { ...matchAttributes(view, tournament, slot, 'cell'), tabindex: -1 };
    cells.push(svg('a', attributes, svg('rect', place(slot, 1))));
  }
  const frame = svg('rect', { class: 'frame', ...place(top, Math.min(ROUNDS_SHOWN, rounds - depthOf(top))) });
  const legend = Object.entries({ live: 'in play', ...ENDINGS, idle: 'waiting or bye' });
  return [
    svg('svg', { class: 'map', height: rounds * 10, 'aria-hidden': true }, cells, depthOf(top) < rounds && frame),
    html('p', { class: 'legend' },
      'Every match, with the final on top:',
      legend.map(([state, text]) => html('span', { class: state }, text))),
  ];
}

function drawBox(view, tournament, slot) {
  const match = view.dispute.match(tournament.id, slot);
  const own = view.followed.get(keyOf({ tournament: tournament.id, slot }))?.team;
  const row = (feeder) => {
    const index = view.dispute.winnerOf(tournament, feeder);
    if (index === undefined || index === null) {
      return html('span', { class: 'row empty' }, index === null ? 'nobody left' : 'waiting');
    }
    const team = view.dispute.team(tournament.id, index);
    const size = match?.sides[feeder % 2].members.length;
    const result = match?.ending && (match.winner === index ? 'won' : 'lost');
    return html('span', { class: ['row', result, index === own && 'own'] },
      html('code', {}, short(team.computation_hash)),
      size > 1 && html('small', { title: count(size, 'member') }, `×${size}`),
      html('em', {}, result === 'won' ? '✓' : result === 'lost' && { proof: 'proof', timeout: 'timeout', inner: `stage ${tournament.stage + 1}` }[match.ending]));
  };
  return html('a', matchAttributes(view, tournament, slot, 'box'), row(2 * slot), row(2 * slot + 1));
}

function drawRounds(view, tournament, top) {
  const size = tournament.bracket.length;
  let rounds = 1;
  while (rounds < ROUNDS_SHOWN && top << rounds < size) rounds++;
  const [boxes, wires] = [[], []];
  let rows = 0;
  const lay = (slot, column) => {
    const feeders = [2 * slot, 2 * slot + 1].filter((feeder) => feeder < size);
    const heights = column > 0 ? feeders.map((feeder) => lay(feeder, column - 1)) : [];
    const x = column * BOX.across;
    const y = heights.length ? (heights[0] + heights.at(-1)) / 2 : rows++ * BOX.down;
    heights.forEach((from, side) => {
      const followed = view.followed.has(keyOf({ tournament: tournament.id, slot: feeders[side] }));
      const [start, to] = [x - BOX.across + BOX.width, y + BOX.height * (0.25 + side / 2)];
      const d = `M${start} ${from + BOX.height / 2}H${(start + x) / 2}V${to}H${x}`;
      wires.push(svg('path', { d, class: [followed && 'followed'] }));
    });
    const style = { left: `${x}px`, top: `${y}px`, width: `${BOX.width}px`, height: `${BOX.height}px` };
    boxes.push(fill(drawBox(view, tournament, slot), { style }, []));
    return y;
  };
  lay(top, rounds - 1);
  const [width, height] = [(rounds - 1) * BOX.across + BOX.width, (rows - 1) * BOX.down + BOX.height];
  const title = (_, column) =>
    html('span', { style: { width: `${BOX.across}px` } }, roundName(top << (rounds - 1 - column), tournament.bracket));
  return html('div', { class: 'scroll', 'data-scroll': tournament.id },
    rounds > 1 && html('div', { class: 'titles', style: { width: `${width}px` } }, Array.from({ length: rounds }, title)),
    html('div', { class: 'rounds', style: { width: `${width}px`, height: `${height}px` } },
      svg('svg', { width, height, 'aria-hidden': true }, wires), boxes));
}

function drawEntrants(tournament, teams) {
  const chip = (team) =>
    html('li', {}, html('code', {}, short(team.computation_hash)), html('small', {}, `×${team.members.length}`));
  const closed = teams.length ? 'One team entered, and wins without a match.' : 'Nobody entered.';
  return [
    html('p', { class: 'quiet' }, tournament.bracket ? closed : 'Taking entries. Parties with one commitment form a team.'),
    html('ul', { class: 'chips' }, teams.slice(0, TEAMS_LISTED).map(chip),
      teams.length > TEAMS_LISTED && html('li', {}, `and ${number(teams.length - TEAMS_LISTED)} more`)),
  ];
}

/** `slot` is the one to keep in sight, with its feeders. */
function drawTournament(view, tournament, slot) {
  const [teams, size] = [view.dispute.teams.get(tournament.id), tournament.bracket?.length ?? 0];
  const top = slot >> Math.min(depthOf(slot), ROUNDS_SHOWN - (2 * slot < size ? 2 : 1));
  const stride = tournament.stride ? number(1n << BigInt(tournament.stride)) + ' steps' : 'step';
  return html('section', { class: ['card', 'tournament', size > 2 || tournament.stage === 1 ? 'wide' : 'narrow'] },
    html('h2', {}, `Stage ${tournament.stage}`,
      html('span', {}, `${count(teams.length, 'team')} · a hash every ${stride}`),
      html('span', { class: 'span' }, stepsIn(tournament.span))),
    size > 2 ** ROUNDS_SHOWN && drawMap(view, tournament, top),
    size > 1 ? drawRounds(view, tournament, top) : drawEntrants(tournament, teams));
}

function drawPath(view) {
  const { party, path, dispute } = view;
  const step = ({ match, alive }) => {
    const { stage, bracket } = dispute.tournaments.get(match.tournament);
    const result = match.ending ? `${alive ? 'won' : 'lost'} ${ENDINGS[match.ending]}` : 'in play';
    const attributes = matchAttributes(view, { id: match.tournament }, match.slot, 'step');
    return html('a', { ...attributes, href: link({ match: keyOf(match) }), title: `Stage ${stage}, ${roundName(match.slot, bracket)}: ${result}` },
      stage === 1 ? roundName(match.slot, bracket) : `s${stage}`, !alive && ' ✗');
  };
  const groups = [];
  for (const item of path.steps) {
    if (item.match.tournament === 0) groups.push([]);
    groups.at(-1).push(step(item));
  }
  const fate = !path.alive ? 'is out' : dispute.overview.outcome === 'settled' ? 'won' : 'is in';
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
    const slot = id === selected.tournament ? selected.slot : (chain[stage]?.slot ?? 1);
    cards.push(drawTournament(view, dispute.tournaments.get(id), slot));
    id = chain[stage]?.inner;
  }
  return [view.party && drawPath(view), cards];
}


// A bracket: a map of every match, and the few rounds around the selected one in full.

const MOST_ROUNDS_SHOWN = 4;
const ROUNDS_MAPPED = 10;
const CARD_PADDING = 34;
const BOX = { width: 184, height: 44, across: 218, down: 51 };

/** As many as fit beside each other. */
function roundsShown() {
  const room = $('brackets').clientWidth - CARD_PADDING + BOX.across - BOX.width;
  return Math.max(2, Math.min(MOST_ROUNDS_SHOWN, Math.floor(room / BOX.across)));
}

function bracketRoundName(slot, bracket) {
  const depth = depthOf(slot);
  if (bracket.length === 2) return 'only match';
  return ['final', 'semi-final', 'quarter-final'][depth] ?? `round ${depthOf(bracket.length - 1) - depth + 1}`;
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
  const frame = svg('rect', { class: 'frame', ...place(top, Math.min(roundsShown(), rounds - depthOf(top))) });
  return [
    svg('svg', { class: 'map', height: rounds * 10, 'aria-hidden': true }, cells, depthOf(top) < rounds && frame),
    drawLegend(view.dispute, 'Every match, with the final on top:', { ...ENDINGS, idle: view.dispute.isOver ? 'not played' : 'waiting or bye' }),
  ];
}

function drawBox(view, tournament, slot) {
  const match = view.dispute.match(tournament.id, slot);
  const row = (feeder) => {
    const index = view.dispute.winnerOf(tournament, feeder);
    return index === undefined || index === null
      ? html('span', { class: 'row empty' }, index === null ? 'nobody left' : view.dispute.isOver ? 'undecided' : 'waiting')
      : drawTeamRow(view, tournament, index, match);
  };
  return html('a', matchAttributes(view, tournament, slot, 'box'), row(2 * slot), row(2 * slot + 1));
}

function drawTree(view, tournament, top) {
  const size = tournament.bracket.length;
  let rounds = 1;
  while (rounds < roundsShown() && top << rounds < size) rounds++;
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
    html('span', { style: { width: `${BOX.across}px` } }, bracketRoundName(top << (rounds - 1 - column), tournament.bracket));
  return html('div', { class: 'scroll' },
    rounds > 1 && html('div', { class: 'titles', style: { width: `${width}px` } }, Array.from({ length: rounds }, title)),
    html('div', { class: 'rounds', style: { width: `${width}px`, height: `${height}px` } },
      svg('svg', { width, height, 'aria-hidden': true }, wires), boxes));
}

/** `slot` is the one to keep in sight, with its feeders. */
function drawBracket(view, tournament, slot) {
  const size = tournament.bracket.length;
  const top = slot >> Math.min(depthOf(slot), roundsShown() - (2 * slot < size ? 2 : 1));
  // The map is too fine for a finger or a keyboard. They go down through the boxes, and up through this link.
  const up = top > 1 && html('a', { class: 'later', href: link({ match: keyOf({ tournament: tournament.id, slot: top >> 1 }) }) }, 'later rounds');
  return [size > 2 ** roundsShown() && drawMap(view, tournament, top), drawTree(view, tournament, top), up];
}

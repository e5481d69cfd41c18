// One match: its sides and clocks, the interval narrowing down, and the verdict.

const TASKS = { open: 'must open a node', seal: 'must seal', commit: 'must commit', prove: 'must prove the step' };
const MEMBERS_NAMED = 2;
const MEMBERS_LISTED = 500;

function drawClock(view, match, side) {
  const prompt = match.isUnfinished ? null : side.prompt;
  // In an inner tournament the members' clocks run in its matches.
  if (match.inner !== null && !prompt) return html('p', { class: 'quiet' }, 'clock: in the next stage');
  const meter = (name, left, whole) =>
    html('div', { class: ['meter', name] }, html('span', {}, name), html('b', {}, duration(left)),
      html('i', {}, html('i', { style: { width: `${whole ? (100 * left) / whole : 0}%` } })));
  const left = (until) => Math.max(0, until - (view.dispute.now ?? prompt.issued));
  return [
    stateOf(match) === 'live' && html('p', { class: prompt ? 'task' : 'quiet' }, prompt ? TASKS[prompt.task] : 'has answered'),
    prompt && meter('allowance', left(prompt.due), prompt.due - prompt.issued),
    meter('reserve', prompt ? Math.min(side.reserve, left(prompt.deadline)) : side.reserve, view.dispute.terms.reserve),
  ];
}

function drawMembers(members) {
  const rest = members.slice(MEMBERS_NAMED);
  return html('div', { class: 'members', 'data-key': 'members' }, members.slice(0, MEMBERS_NAMED).map(partyLink),
    rest.length > 0 && html('details', {},
      html('summary', { title: 'The other members' }, `+${number(rest.length)}`),
      html('span', { class: 'members' }, rest.slice(0, MEMBERS_LISTED).map(partyLink),
        rest.length > MEMBERS_LISTED && `and ${number(rest.length - MEMBERS_LISTED)} more`)));
}

function drawSide(view, match, side) {
  const { computation_hash } = view.dispute.team(match.tournament, side.team);
  const outer = view.dispute.sideOf(match.tournament, side.team);
  const result = resultOf(match, side);
  return html('div', { class: ['side', result] },
    html('h3', {}, html('code', { title: computation_hash }, short(computation_hash)), result && html('em', {}, result === 'drawn' ? `keeps ${side.kept}` : result)),
    outer && html('p', { class: 'quiet' }, 'plays for ', html('code', { class: ['for', outer.place] }, outer.name)),
    drawMembers(side.members.toSorted((a, b) => (b === view.party) - (a === view.party))),
    drawClock(view, match, side));
}

/** Each bar is the marked part of the one above, enlarged. */
function drawFunnel(view) {
  const rows = view.chain.flatMap((match, stage) => {
    const spans = match.spans.map((span) => span.map(BigInt));
    return spans.slice(0, match === view.chain.at(-1) ? undefined : -1).map((span, at) => ({ span, stage: at ? 0 : stage + 1 }));
  });
  const [pitch, bar, left, width] = [rows.length > 12 ? 18 : 27, 9, 52, 240];
  const draw = ({ span: [from, to], stage }, at) => {
    const y = 4 + at * pitch;
    const x = (step) => left + (width * Number(step - from)) / Number(to - from);
    const next = rows[at + 1]?.span.map(x);
    return [
      stage > 0 && svg('text', { x: 0, y: y + bar }, `stage ${stage}`),
      svg('rect', { class: next ? 'whole' : 'part', x: left, y, width, height: bar }),
      next && svg('rect', { class: 'part', x: next[0], y, width: Math.max(next[1] - next[0], 1), height: bar }),
      next && svg('path', { d: `M${next[0]} ${y + bar}H${next[1]}L${left + width} ${y + pitch}H${left}Z` }),
      svg('text', { class: 'size', x: 420, y: y + bar }, count(to - from, 'step')),
    ];
  };
  const found = stepsIn(rows.at(-1).span);
  return [
    html('h4', {}, 'First difference', html('b', { id: 'found' }, found)),
    svg('svg', { class: 'funnel', viewBox: `0 0 420 ${(rows.length - 1) * pitch + bar + 8}`, role: 'img', 'aria-label': found }, rows.map(draw)),
  ];
}

function drawInstruction(proof) {
  const idle = proof.halted ? 'halted: the state must not change' : 'no instruction';
  return html('div', { class: 'instruction' },
    html('code', { id: 'assembly' }, proof.assembly ?? idle),
    html('p', {}, [`pc ${proof.pc}`, proof.instruction, `${proof.privilege} mode`, proof.trap && `trap: ${proof.trap}`].filter(Boolean).join(' · ')));
}

function drawClaims(view, match) {
  const truth = match.proof?.next_hash;
  const row = (name, hash, mark) =>
    html('tr', { class: [mark] }, html('th', {}, name), html('td', {}, hashOf(hash)), html('td', {}, { true: '✓', false: '✗' }[mark]));
  const claim = (side) => {
    const name = view.dispute.teamName(match.tournament, side.team);
    return row([html('code', {}, name), ' claims'], side.claim, truth && `${side.claim === truth}`);
  };
  return html('table', { class: 'claims' },
    row('both agree before', match.agreed), match.sides.map(claim), truth && row('the access log proves', truth));
}

function verdict(view, match) {
  if (match.isUnfinished) return view.dispute.isWhole ? 'This match was not finished.' : 'This view lacks the end of this match.';
  if (!match.ending) return match.inner === null ? 'In play.' : `The next stage ${view.dispute.terms.schedule ? 'is in play' : 'decides this match'}.`;
  if (isDrawn(match)) return 'Both teams stay in, with the members that came back from the next stage.';
  const winner = match.winner !== null && view.dispute.teamName(match.tournament, match.winner);
  const text = `${winner ? `${winner} wins` : 'Both teams are out'} ${ENDINGS[match.ending]}`;
  return match.proof
    ? [`${text}: an access log of ${count(match.proof.bytes, 'byte')} from `, partyLink(match.proof.by)]
    : `${text}.`;
}

function explainNoMatch({ dispute, selected }) {
  const yet = dispute.isOver ? '' : ' yet';
  if (wanted('match') && !selected) return `This dispute has no match “${wanted('match')}”${yet}.`;
  return dispute.isOver ? 'No match was played here.' : 'No match is played here yet.';
}

function drawMatch(view) {
  const { dispute, match } = view;
  if (!match) return html('div', { class: 'card quiet' }, explainNoMatch(view));
  const until = match.ended ?? dispute.now;
  const crumb = (other) => {
    const tournament = dispute.tournaments.get(other.tournament);
    const name = `Stage ${tournament.stage}${tournament.bracket.length > 2 ? `, ${roundName(tournament, other.slot)}` : ''}`;
    return html('a', { class: 'crumb', 'aria-current': other === match ? 'true' : undefined, href: link({ match: keyOf(other) }), 'data-key': keyOf(other) }, name);
  };
  return html('div', { class: 'card', 'data-key': keyOf(match) },
    html('h2', {}, dispute.chain(dispute.deepest(match)).map(crumb),
      html('span', { class: 'span' }, until !== null && duration(until - match.started))),
    html('div', { class: 'sides' }, match.sides.map((side) => drawSide(view, match, side))),
    drawFunnel(view),
    match.proof && drawInstruction(match.proof),
    match.agreed && drawClaims(view, match),
    html('p', { id: 'verdict', class: stateOf(match) }, verdict(view, match)),
    wanted('match') && !dispute.isOver && html('a', { class: 'later', href: link({ match: null }) }, 'follow the play again'));
}


// A tournament in rounds: how its teams and members shrink, and the matches of one round.

const MATCHES_LISTED = 48;
const ROUNDS_CHARTED = 24;

/** A bar for each round, as wide as the members that began it, with a part for each team. */
function drawShrinking(view, tournament, shown) {
  const { id, rounds } = tournament;
  const line = (round, at) => {
    const matches = slotsOf(round).map((slot) => view.dispute.match(id, slot)).filter(Boolean);
    const part = (members, marks) => html('i', { class: marks, style: { flexGrow: members } });
    const team = (match, side) => {
      const isOwn = view.followed.get(keyOf(match))?.team === side.team;
      return part(side.members.length, [resultOf(match, side) || stateOf(match), isOwn && 'own']);
    };
    const own = matches.find((match) => view.followed.has(keyOf(match))) ?? matches[0];
    return html('a', { class: ['round', at === shown && 'selected'], href: own && link({ match: keyOf(own) }), 'data-key': `round ${id}.${at}` },
      html('b', {}, `round ${at + 1}`),
      html('span', {}, html('span', { class: ['bar', round.teams > 64 && 'dense'], style: { width: `${(100 * round.members) / rounds[0].members}%` } },
        matches.map((match) => match.sides.map((side) => team(match, side))), round.bye && part(round.bye.members, 'idle'))),
      html('small', {}, `${count(round.teams, 'team')}, ${count(round.members, 'member')}`));
  };
  const first = Math.max(0, Math.min(shown - ROUNDS_CHARTED / 2, rounds.length - ROUNDS_CHARTED));
  return [
    html('div', { class: 'shrinking' }, rounds.slice(first, first + ROUNDS_CHARTED).map((round, at) => line(round, first + at))),
    drawLegend(view.dispute, 'Each team, as wide as its members:', { won: 'wins', drawn: 'stays in', lost: 'is out', idle: 'sits out' }),
  ];
}

/** `slot` is the one to keep in sight, with the other matches of its round. */
function drawRounds(view, tournament, slot) {
  const { id, rounds } = tournament;
  const shown = roundOf(tournament, slot);
  const [slots, { bye }] = [slotsOf(rounds[shown]), rounds[shown]];
  const start = Math.floor(Math.max(0, slots.indexOf(slot)) / MATCHES_LISTED) * MATCHES_LISTED;
  const box = (slot) => {
    const match = view.dispute.match(id, slot);
    return match && html('a', matchAttributes(view, tournament, slot, 'box'),
      match.sides.map((side) => drawTeamRow(view, tournament, side.team, match)));
  };
  const page = (at, text) => slots[at] && html('a', { href: link({ match: keyOf({ tournament: id, slot: slots[at] }) }), 'data-key': text }, text);
  const listed = slots.slice(start, start + MATCHES_LISTED);
  return [
    (rounds.length > 1 || rounds[0].teams > 2) && drawShrinking(view, tournament, shown),
    html('p', { class: 'titles', 'data-key': 'titles' }, `round ${shown + 1}`,
      listed.length < slots.length && [`: matches ${start + 1} to ${start + listed.length} of ${number(slots.length)}`,
        page(start - MATCHES_LISTED, 'earlier'), page(start + MATCHES_LISTED, 'later')]),
    html('div', { class: 'matches', 'data-key': 'matches' }, listed.map(box),
      bye && html('span', { class: 'box idle' }, drawTeamRow(view, tournament, bye.team), html('span', { class: 'row empty' }, `sits out with ${count(bye.members, 'member')}`))),
  ];
}

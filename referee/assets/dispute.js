// One dispute, merged from the referee's documents.

const keyOf = (match) => `${match.tournament}.${match.slot}`;
const depthOf = (slot) => 31 - Math.clz32(slot);
const stateOf = (match) => (match ? (match.ending ?? (match.isUnfinished ? 'unfinished' : 'live')) : 'idle');
const isDrawn = (match) => match.ending === 'drawn';
const resultOf = (match, side) => match.ending && (isDrawn(match) ? 'drawn' : match.winner === side.team ? 'won' : 'lost');
const slotsOf = (round) => Array.from({ length: round.teams >> 1 }, (_, at) => round.first_slot + at);
/** The index of the round that a slot is in. */
const roundOf = (tournament, slot) => tournament.rounds.findLastIndex((round) => round.first_slot <= slot);

class Dispute {
  read = 0;
  /** Whether its result is accepted, and the doubts. It comes after the outcome. */
  verdict = null;
  tournaments = new Map();
  matches = new Map();
  /** For each tournament, its teams by index. */
  teams = new Map();

  /** Whether no more will happen: it has an outcome, or this is all of a report's transcript. */
  isOver = false;

  merge(changes) {
    const { overview, terms, turnout, truncated, not_entered = [], last_pause } = changes;
    Object.assign(this, { overview, terms, turnout, truncated, notEntered: not_entered, lastPause: last_pause });
    // A referee that has just restarted may not yet have read as far as this page.
    if (changes.read > this.read) this.mergeLists(changes);
    if (overview.outcome && (truncated || this.isWhole)) this.end();
  }

  mergeLists(changes) {
    this.read = changes.read;
    for (const tournament of changes.tournaments) {
      this.tournaments.set(tournament.id, tournament);
      if (!this.teams.has(tournament.id)) this.teams.set(tournament.id, []);
    }
    for (const team of changes.teams) this.teams.get(team.tournament)[team.index] = team;
    for (const match of changes.matches) this.matches.set(keyOf(match), match);
  }

  end() {
    this.isOver = true;
    for (const match of this.matches.values()) match.isUnfinished = !match.ending;
  }

  /** Whether the lists cover all records so far. */
  get isWhole() {
    return this.read >= this.overview.records;
  }

  /** The referee's time, unless the matches here are older than that. */
  get now() {
    return this.isWhole ? this.overview.now : null;
  }

  match(tournament, slot) {
    return this.matches.get(keyOf({ tournament, slot }));
  }

  team(tournament, index) {
    return this.teams.get(tournament)[index];
  }

  teamName(tournament, index) {
    return short(this.team(tournament, index).computation_hash);
  }

  /** For an inner team, the side of the outer match that it plays for: its `place` there, and its `name`. */
  sideOf(tournament, index) {
    const { parent } = this.tournaments.get(tournament);
    if (!parent) return null;
    const { sides } = this.matches.get(keyOf(parent));
    const at = sides.findIndex((side) => side.claim === this.team(tournament, index).final_hash);
    return { place: ['left', 'right'][at], name: this.teamName(parent.tournament, sides[at].team) };
  }

  parties() {
    return (this.teams.get(0) ?? []).flatMap((team) => team.members);
  }

  /** The team that comes out of a slot: its index, null if none does, undefined if not yet known. */
  winnerOf(tournament, slot) {
    const { id, bracket } = tournament;
    if (slot >= bracket.length) return bracket[slot - bracket.length];
    const match = this.match(id, slot);
    if (match) return match.ending ? match.winner : undefined;
    const [left, right] = [2 * slot, 2 * slot + 1].map((feeder) => this.winnerOf(tournament, feeder));
    return left === undefined || right === undefined ? undefined : (left ?? right);
  }

  /** The match with those that it is nested in, outermost first. */
  chain(match) {
    const { parent } = this.tournaments.get(match.tournament);
    return parent ? [...this.chain(this.matches.get(keyOf(parent))), match] : [match];
  }

  /** The slots that a tournament has for matches, those nearest to its end first. */
  slots(id) {
    const { bracket, rounds = [] } = this.tournaments.get(id) ?? {};
    if (this.terms.schedule) return rounds.toReversed().flatMap(slotsOf);
    return Array.from({ length: (bracket?.length ?? 1) - 1 }, (_, at) => at + 1);
  }

  /** The innermost match of the one nearest to the end. */
  foremost(tournament = 0) {
    const slot = this.slots(tournament).find((slot) => this.match(tournament, slot));
    return slot && this.deepest(this.match(tournament, slot));
  }

  deepest(match) {
    return (match.inner !== null && this.foremost(match.inner)) || match;
  }

  /** A party's matches in order, each with its team's index, and whether it is still in. */
  path(party, id = 0) {
    const { bracket } = this.tournaments.get(id);
    const team = this.teams.get(id).find((team) => team.members.includes(party));
    const steps = [];
    if (!team || !bracket) return { steps, alive: !bracket };
    for (const slot of this.slots(id).reverse()) {
      const match = this.match(id, slot);
      const side = match?.sides.find((side) => side.team === team.index);
      if (!side) continue;
      const inner = match.inner === null ? { steps: [], alive: true } : this.path(party, match.inner);
      const alive = inner.alive && resultOf(match, side) !== 'lost';
      steps.push({ match, team: team.index, alive }, ...inner.steps);
      if (!alive) return { steps, alive };
    }
    return { steps, alive: true };
  }
}


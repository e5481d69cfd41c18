use super::*;
use crate::{
    Ending, Hash, LastLeaf, Millis, Node, Outcome, PromptId, Seat, Step, Stride, TeamId,
    TournamentId, VoidCause,
};
use std::time::Duration;

const US: PartyId = PartyId([1; 32]);
const HASH: Hash = Hash([7; 32]);
const WORK: u64 = 42;
const SIGN_UP: Action = Action::SendUpdate(UpdateKind::SignUp { work: WORK });
const ALLOWANCE: u64 = 16_000;
const RESERVE: u64 = 64_000;
/// A quarter of the reserve, and a sixteenth of that more.
const REPORT_PAUSE: u64 = 17_000;
const OPEN: Task = Task::Open { node: Node { height: 4, index: 0 }, levels: 1 };
const PROVE: Task = Task::Prove { step: Step(3), agreed: HASH, claim: HASH, rival: HASH };

fn terms() -> Challenge {
    let other = PartyId([0; 32]);
    let mut terms = Challenge::new(other, other, HASH, Stride(8), vec![Stride(4), Stride(0)]);
    terms.max_wait = Some(Millis(600_000));
    terms.reserve = Millis(RESERVE);
    terms
}

fn prompt(slot: u32, task: Task) -> Prompt {
    Prompt {
        id: PromptId { tournament: TournamentId::ROOT, slot, turn: 0 },
        interval: terms().interval(0, Step(0)).unwrap(),
        task,
        issued: Millis(0),
        due: Millis(ALLOWANCE),
        deadline: Millis(ALLOWANCE + RESERVE),
    }
}

fn invitation() -> Prompt {
    prompt(0, Task::Commit { claim: None })
}

fn invited() -> Standing {
    Standing::Invited(invitation())
}

fn playing(rank: u32, prompt: Option<Prompt>) -> Standing {
    let teams = vec![TeamId { tournament: TournamentId::ROOT, index: 0 }];
    Standing::Playing { seat: Seat { teams, rank, reserve: Millis(RESERVE) }, prompt }
}

fn entry(work: u64) -> Answer {
    Answer::Commit { proof: LastLeaf { leaf: HASH, siblings: Vec::new() }, work }
}

fn opening() -> Answer {
    Answer::Open(vec![HASH; 2])
}

fn report(progress: Progress) -> Action {
    Action::SendUpdate(UpdateKind::Progress(progress))
}

/// A party, with a clock that the test moves.
struct Test {
    state: PartyState,
    now: Instant,
}

impl Test {
    fn with_terms(terms: Challenge) -> Self {
        let mut test = Self { state: PartyState::new(terms, US), now: Instant::now() };
        assert_eq!(test.actions(), [Action::CheckReceipts]);
        test
    }

    fn signing_up() -> Self {
        let mut test = Self::with_terms(terms());
        test.status(1, invited());
        test.handle(Event::WorkFound(WORK));
        test
    }

    fn preparing() -> Self {
        let mut test = Self::signing_up();
        test.handle(Event::UpdateSent(Ok(Recorded::New)));
        test
    }

    fn entering() -> Self {
        let mut test = Self::preparing();
        test.handle(Event::Prepared(Ok(())));
        test
    }

    /// It has entered as record 9.
    fn waiting() -> Self {
        let mut test = Self::entering();
        test.status(10, playing(0, None));
        test
    }

    fn answering(rank: u32, task: Task) -> Self {
        let mut test = Self::waiting();
        test.status(11, playing(rank, Some(prompt(1, task))));
        test
    }

    /// All but `Watch`, which comes with each new status.
    fn actions(&mut self) -> Vec<Action> {
        let all = std::iter::from_fn(|| self.state.poll_action());
        all.filter(|action| !matches!(action, Action::Watch(_))).collect()
    }

    fn handle(&mut self, event: Event) -> Vec<Action> {
        self.state.handle(self.now, event);
        self.actions()
    }

    fn reply(&mut self, known_records: u64, records: u64, standing: Standing) -> Vec<Action> {
        let status = Status { records, now: Millis(0), standing, outcome: None };
        self.handle(Event::Status { status, known_records })
    }

    fn status(&mut self, records: u64, standing: Standing) -> Vec<Action> {
        self.reply(0, records, standing)
    }

    /// Skips to the next timeout, which must be `millis` away.
    #[track_caller]
    fn wait(&mut self, millis: u64) -> Vec<Action> {
        self.now += Duration::from_millis(millis);
        assert_eq!(self.state.next_timeout(), Some(self.now));
        self.state.handle_timeout(self.now);
        self.actions()
    }

    fn turn(&self) -> TurnId {
        TurnId(self.state.turns)
    }

    fn compute(&self, prompt: Prompt) -> Action {
        Action::Compute {
            turn: self.turn(),
            prompt,
            due: self.now + Duration::from_millis(ALLOWANCE),
        }
    }

    /// Computes `answer`, and plays what is offered as an honest conduct does.
    fn play(&mut self, answer: Answer) -> Vec<Action> {
        let offered = self.handle(Event::Computed(self.turn(), Ok(answer)));
        let [Action::Offer { turn, answer, .. }] = &offered[..] else { panic!("{offered:?}") };
        self.handle(Event::Play(*turn, answer.clone()))
    }

    fn send(&self, slot: u32, answer: Answer) -> Action {
        Action::SendMove(self.turn(), prompt(slot, OPEN).id, answer)
    }

    fn move_sent(&mut self, result: Result<Recorded, Refusal>) -> Vec<Action> {
        self.handle(Event::MoveSent { turn: self.turn(), is_entry: false, result })
    }

    fn end(mut self, standing: Standing, outcome: Option<Outcome>) -> Ended {
        let status = Status { records: 99, now: Millis(0), standing, outcome };
        let actions = self.handle(Event::Status { status, known_records: 0 });
        let [Action::Stop(Stop::Ended(ended))] = &actions[..] else { panic!("{actions:?}") };
        assert_eq!(self.status(100, playing(0, Some(prompt(1, OPEN)))), []);
        (**ended).clone()
    }
}

mod entering {
    use super::*;

    #[test]
    fn a_party_finds_its_work_signs_up_prepares_and_enters() {
        let mut test = Test::with_terms(terms());
        assert_eq!(test.status(1, invited()), [Action::FindWork]);
        assert_eq!(test.status(2, invited()), []);
        assert_eq!(test.handle(Event::WorkFound(WORK)), [SIGN_UP]);
        assert_eq!(test.status(3, invited()), []);
        assert_eq!(
            test.handle(Event::UpdateSent(Ok(Recorded::New))),
            [Action::Note(Note::SignedUp), Action::Prepare { has_entered: false }]
        );
        assert_eq!(test.status(4, invited()), []);
        assert_eq!(test.handle(Event::Prepared(Ok(()))), [test.compute(invitation())]);
        assert_eq!(test.play(entry(0)), [test.send(0, entry(WORK))]);
        assert_eq!(test.status(5, playing(0, None)), [Action::Rest]);
        assert_eq!(test.state.next_timeout(), None);
    }

    #[test]
    fn terms_with_no_sign_up_get_no_update() {
        let mut test = Test::with_terms(Challenge { max_wait: None, ..terms() });
        test.status(1, invited());
        assert_eq!(test.handle(Event::WorkFound(WORK)), [Action::Prepare { has_entered: false }]);
        assert_eq!(test.handle(Event::Progress(Progress::Queued)), []);
        assert_eq!(test.handle(Event::Reconnected), [Action::CheckReceipts]);
        assert_eq!(test.state.next_timeout(), None);
        let stop = Stop::CannotPlay { reason: "too large".into(), withdrawal: None };
        assert_eq!(test.handle(Event::Prepared(Err("too large".into()))), [Action::Stop(stop)]);
    }

    #[test]
    fn a_refused_sign_up_does_not_keep_a_party_from_entering() {
        let mut test = Test::signing_up();
        let refused = Event::UpdateSent(Err(Refusal::OtherDispute));
        assert_eq!(test.handle(refused), [Action::Prepare { has_entered: false }]);
    }

    #[test]
    fn progress_is_reported_in_time_and_at_once_when_the_activity_changes() {
        let mut test = Test::preparing();
        assert_eq!(test.wait(REPORT_PAUSE), [report(Progress::Fetching)]);
        // Only one report is on its way at a time.
        let running = Progress::Running(Step(1));
        assert_eq!(test.handle(Event::Progress(running)), []);
        assert_eq!(test.handle(Event::UpdateSent(Ok(Recorded::New))), [report(running)]);
        // One that is not recorded is followed sooner.
        assert_eq!(test.handle(Event::UpdateSent(Ok(Recorded::Repeated))), []);
        let further = Progress::Running(Step(2));
        assert_eq!(test.handle(Event::Progress(further)), []);
        assert_eq!(test.wait(RESERVE / 16), [report(further)]);
    }

    #[test]
    fn reports_go_on_until_the_entry_is_recorded() {
        let mut test = Test::entering();
        assert_eq!(test.wait(REPORT_PAUSE), [report(Progress::Fetching)]);
    }

    #[test]
    fn an_invitation_whose_deadline_moves_starts_no_new_turn() {
        let mut test = Test::entering();
        let later = Prompt { deadline: Millis(1 << 20), ..invitation() };
        assert_eq!(test.status(5, Standing::Invited(later)), []);
    }

    #[test]
    fn a_party_that_cannot_play_withdraws_with_a_reason_that_fits() {
        let reason = "é".repeat(150);
        let withdrawal = Some(UpdateKind::Withdraw { reason: "é".repeat(100) });
        assert_eq!(
            Test::preparing().handle(Event::Prepared(Err(reason.clone()))),
            [Action::Stop(Stop::CannotPlay { reason, withdrawal })]
        );
    }

    #[test]
    fn a_cancellation_elsewhere_frees_only_a_party_that_cannot_have_entered() {
        for mut test in [Test::signing_up(), Test::preparing()] {
            let actions = test.handle(Event::CancelledElsewhere);
            assert!(matches!(
                actions[..],
                [Action::Stop(Stop::CannotPlay { withdrawal: Some(_), .. })]
            ));
        }
        let mut resuming = Test::with_terms(terms());
        resuming.status(10, playing(0, None));
        for mut test in [Test::entering(), Test::waiting(), resuming] {
            assert_eq!(test.handle(Event::CancelledElsewhere), []);
        }
    }
}

mod playing {
    use super::*;

    #[test]
    fn each_new_prompt_gets_one_turn() {
        let mut test = Test::waiting();
        assert_eq!(test.status(11, playing(0, None)), []);
        let first = prompt(1, OPEN);
        assert_eq!(test.status(12, playing(0, Some(first))), [test.compute(first)]);
        assert_eq!(test.status(13, playing(0, Some(first))), []);
        assert_eq!(test.play(opening()), [test.send(1, opening())]);
        assert_eq!(test.move_sent(Ok(Recorded::New)), [Action::Played]);
        let second = prompt(2, OPEN);
        assert_eq!(test.status(14, playing(0, Some(second))), [test.compute(second)]);
        assert_eq!(test.status(15, playing(0, None)), [Action::Rest]);
    }

    #[test]
    fn the_referee_is_asked_to_watch_each_status_but_a_stale_one() {
        let mut test = Test::waiting();
        let status =
            |records| Status { records, now: Millis(0), standing: playing(0, None), outcome: None };
        for (records, action) in [(12, Some(Action::Watch(status(12)))), (11, None)] {
            test.state
                .handle(test.now, Event::Status { status: status(records), known_records: 10 });
            assert_eq!(test.state.poll_action(), action);
        }
    }

    #[test]
    fn the_results_of_an_earlier_turn_are_dropped() {
        let mut test = Test::answering(0, OPEN);
        let earlier = test.turn();
        test.status(12, playing(0, Some(prompt(2, OPEN))));
        assert_eq!(test.handle(Event::Computed(earlier, Ok(opening()))), []);
        test.handle(Event::Computed(test.turn(), Ok(opening())));
        assert_eq!(test.handle(Event::Play(earlier, opening())), []);
        test.handle(Event::Play(test.turn(), opening()));
        test.handle(Event::MoveSent { turn: earlier, is_entry: false, result: Err(Refusal::Late) });
        assert_eq!(test.state.next_timeout(), None);
    }

    #[test]
    fn a_member_defers_by_its_rank_but_never_past_half_the_allowance() {
        for (rank, wait) in [(1, 1000), (2, 2000), (3, 2000), (4, 3000), (u32::MAX, 8000)] {
            let mut test = Test::answering(rank, OPEN);
            assert_eq!(test.play(opening()), []);
            assert_eq!(test.wait(wait), [test.send(1, opening())]);
        }
        let mut slow = Test::answering(1, OPEN);
        slow.now += Duration::from_millis(ALLOWANCE);
        assert_eq!(slow.play(opening()), [slow.send(1, opening())]);
    }

    #[test]
    fn a_member_does_not_defer_its_entry_or_while_its_answers_come_first() {
        let mut test = Test::answering(5, Task::Commit { claim: Some(HASH) });
        assert_eq!(test.play(entry(0)), [test.send(1, entry(WORK))]);
        test.handle(Event::MoveSent {
            turn: test.turn(),
            is_entry: true,
            result: Ok(Recorded::New),
        });

        let mut defers_in_slot = |slot: u32, recorded| {
            test.status(u64::from(slot) + 20, playing(5, Some(prompt(slot, OPEN))));
            let defers = test.play(opening()).is_empty();
            test.move_sent(Ok(recorded));
            defers
        };
        assert!(defers_in_slot(2, Recorded::New));
        assert!(!defers_in_slot(3, Recorded::Repeated));
        assert!(defers_in_slot(4, Recorded::New));
    }

    #[test]
    fn a_teammates_access_log_stands_in_for_the_partys_own() {
        let mut test = Test::answering(0, PROVE);
        let id = prompt(1, PROVE).id;
        assert_eq!(test.handle(Event::TeammateLog(prompt(2, PROVE).id, vec![1])), []);
        let offered = test.handle(Event::TeammateLog(id, vec![2]));
        let log = Answer::Prove(vec![2]);
        assert!(matches!(&offered[..], [Action::Offer { answer, .. }] if *answer == log));
        assert_eq!(test.handle(Event::Computed(test.turn(), Ok(Answer::Prove(vec![3])))), []);
        assert_eq!(
            test.handle(Event::Play(test.turn(), log.clone())),
            [Action::ShareLog(id, vec![2]), test.send(1, log)]
        );
        assert_eq!(Test::answering(0, OPEN).handle(Event::TeammateLog(id, vec![2])), []);
    }

    #[test]
    fn the_disputed_step_is_named_from_one_and_again_if_the_party_goes_on() {
        let disputed = playing(0, Some(prompt(1, PROVE)));
        for (next, has_won) in [
            (playing(0, None), true),
            (Standing::Won, true),
            (Standing::Out(Ending::Proof), false),
            (disputed.clone(), false),
        ] {
            let mut test = Test::waiting();
            assert_eq!(
                test.status(11, disputed.clone())[0],
                Action::Note(Note::StepDisputed(Step(4)))
            );
            assert_eq!(
                test.status(12, next).contains(&Action::Note(Note::StepWon(Step(4)))),
                has_won
            );
        }
    }

    #[test]
    fn a_refused_move_is_sent_again_until_its_deadline() {
        let mut test = Test::answering(0, OPEN);
        test.play(opening());
        assert_eq!(test.move_sent(Err(Refusal::NotPrompted)), []);
        assert_eq!(test.wait(4000), [test.send(1, opening())]);
        let noted = Action::Note(Note::MoveRefused(Refusal::Late));
        assert_eq!(test.move_sent(Err(Refusal::Late)), [noted]);
        assert_eq!(test.wait(4000), [test.send(1, opening())]);
        test.now += Duration::from_millis(ALLOWANCE + RESERVE);
        assert_eq!(test.move_sent(Err(Refusal::Late)), [Action::Played]);
        assert_eq!(test.state.next_timeout(), None);
    }

    #[test]
    fn an_answer_that_the_conduct_takes_back_is_not_sent() {
        let mut test = Test::answering(1, OPEN);
        test.play(opening());
        assert_eq!(test.handle(Event::Retract(test.turn())), []);
        assert_eq!(test.state.next_timeout(), None);
    }

    #[test]
    fn a_party_that_has_no_answer_says_so_and_takes_the_next_prompt() {
        let mut test = Test::answering(0, OPEN);
        let failed = test.handle(Event::Computed(test.turn(), Err("no machine".into())));
        assert_eq!(failed, [Action::Note(Note::CannotAnswer("no machine".into()))]);
        let next = prompt(2, OPEN);
        assert_eq!(test.status(12, playing(0, Some(next))), [test.compute(next)]);
    }

    #[test]
    fn a_referee_gets_no_outermost_entry_for_a_part_of_the_run() {
        let inner = terms().interval(1, Step(16)).unwrap();
        let unknown = crate::Interval { start: Step(3), ..inner };
        for interval in [inner, unknown] {
            let false_prompt = Prompt { interval, ..invitation() };
            let actions = Test::entering().status(5, Standing::Invited(false_prompt));
            assert!(matches!(actions[..], [Action::Rest, Action::Note(Note::CannotAnswer(_))]));
        }
    }

    #[test]
    fn no_time_that_a_referee_names_overflows() {
        let never = Millis(u64::MAX);
        let mut test = Test::waiting();
        test.status(
            11,
            playing(u32::MAX, Some(Prompt { due: never, deadline: never, ..prompt(1, OPEN) })),
        );
        assert_eq!(test.play(opening()), []);
        assert_eq!(test.wait(1000 << 30), [test.send(1, opening())]);
    }
}

mod restarts {
    use super::*;

    #[test]
    fn a_party_that_has_entered_gets_its_machine_and_answers_the_latest_prompt() {
        let mut test = Test::with_terms(terms());
        let missed = playing(0, Some(prompt(1, OPEN)));
        assert_eq!(test.status(20, missed), [Action::Prepare { has_entered: true }]);
        let latest = prompt(2, OPEN);
        assert_eq!(test.status(21, playing(0, Some(latest))), []);
        assert_eq!(test.handle(Event::Prepared(Ok(()))), [test.compute(latest)]);
    }

    #[test]
    fn a_party_that_only_waits_rests_once_it_has_its_machine() {
        let mut test = Test::with_terms(terms());
        test.status(20, playing(0, None));
        assert_eq!(test.handle(Event::Prepared(Ok(()))), [Action::Rest]);
    }

    #[test]
    fn an_entry_of_an_earlier_process_may_arrive_during_the_sign_up() {
        let mut test = Test::signing_up();
        assert_eq!(test.status(9, playing(0, None)), [Action::Prepare { has_entered: true }]);
        assert_eq!(test.handle(Event::UpdateSent(Err(Refusal::NotPrompted))), []);
        assert_eq!(test.state.phase, Phase::Resuming);
    }

    #[test]
    fn a_party_that_was_down_until_the_end_learns_its_result_without_a_run() {
        let result = |standing, has_entered| {
            Test::with_terms(terms())
                .end(standing, Some(Outcome::NoWinner))
                .result(false, has_entered)
        };
        assert_eq!(result(Standing::Won, true), PartyResult::Won);
        assert_eq!(result(Standing::Absent, true), PartyResult::LostUnseen);
        assert_eq!(result(Standing::Absent, false), PartyResult::MissedEntry(None));
    }
}

mod lost_records {
    use super::*;

    fn loss(from: u64, to: u64) -> Vec<Action> {
        vec![Action::Note(Note::RecordsLost { from, to }), Action::CheckReceipts]
    }

    #[test]
    fn a_reply_that_was_overtaken_is_no_loss() {
        let mut test = Test::answering(0, OPEN);
        assert_eq!(test.reply(10, 10, playing(0, None)), []);
        assert!(matches!(test.state.phase, Phase::Answering(_)));
    }

    #[test]
    fn a_lost_move_is_made_again() {
        let mut test = Test::answering(0, OPEN);
        let same = prompt(1, OPEN);
        test.status(15, playing(0, Some(same)));
        test.play(opening());
        test.move_sent(Ok(Recorded::New));
        let actions = test.reply(15, 11, playing(0, Some(same)));
        assert_eq!(actions, [loss(15, 11), vec![test.compute(same)]].concat());
        // A second reply to a question from before the loss does not begin the turn yet again.
        assert_eq!(test.reply(15, 11, playing(0, Some(same))), []);
    }

    #[test]
    fn a_prompt_id_that_is_used_again_for_another_task_gets_a_new_turn() {
        let mut test = Test::answering(0, OPEN);
        let other = prompt(1, PROVE);
        let note = Action::Note(Note::StepDisputed(Step(4)));
        assert_eq!(test.status(12, playing(0, Some(other))), [note, test.compute(other)]);
    }

    #[test]
    fn a_party_whose_entry_is_lost_signs_up_and_enters_again_with_no_new_run() {
        let mut test = Test::answering(0, OPEN);
        assert_eq!(
            test.reply(11, 1, invited()),
            [loss(11, 1), vec![Action::Rest, SIGN_UP]].concat()
        );
        assert_eq!(
            test.handle(Event::UpdateSent(Ok(Recorded::New))),
            [Action::Note(Note::SignedUp), test.compute(invitation())]
        );
    }

    #[test]
    fn a_restarted_party_whose_entry_is_lost_finds_its_work_again() {
        let mut test = Test::with_terms(terms());
        test.status(20, playing(0, None));
        assert_eq!(
            test.reply(20, 1, invited()),
            [loss(20, 1), vec![Action::Rest, Action::FindWork]].concat()
        );
        assert_eq!(test.handle(Event::Prepared(Ok(()))), []);
        assert_eq!(test.handle(Event::WorkFound(WORK)), [SIGN_UP]);
    }

    #[test]
    fn an_entry_that_was_on_its_way_is_made_again_with_a_report() {
        let mut test = Test::entering();
        test.status(5, invited());
        test.play(entry(0));
        let actions = test.reply(5, 1, invited());
        let again = vec![test.compute(invitation()), report(Progress::Fetching)];
        assert_eq!(actions, [loss(5, 1), again].concat());
    }

    #[test]
    fn a_lost_sign_up_is_found_by_a_report_as_soon_as_the_referee_is_back() {
        let mut test = Test::preparing();
        test.handle(Event::Progress(Progress::Queued));
        test.handle(Event::UpdateSent(Ok(Recorded::New)));
        assert_eq!(
            test.handle(Event::Reconnected),
            [Action::CheckReceipts, report(Progress::Queued)]
        );
        let unknown = Refusal::Invalid("the party has not signed up".into());
        assert_eq!(test.handle(Event::UpdateSent(Err(unknown))), [SIGN_UP]);
        assert_eq!(test.handle(Event::UpdateSent(Ok(Recorded::New))), [report(Progress::Queued)]);
    }

    #[test]
    fn a_referee_that_refuses_both_report_and_sign_up_is_not_asked_without_pause() {
        let mut test = Test::preparing();
        test.handle(Event::Progress(Progress::Queued));
        let refused = || Event::UpdateSent(Err(Refusal::Invalid("no".into())));
        assert_eq!(test.handle(refused()), [SIGN_UP]);
        assert_eq!(test.handle(refused()), []);
        assert_eq!(test.wait(RESERVE / 16), [report(Progress::Queued)]);
    }

    #[test]
    fn a_dispute_that_the_referee_has_lost_altogether_stops() {
        assert_eq!(Test::waiting().handle(Event::Unknown), [Action::Stop(Stop::Unknown)]);
    }
}

#[test]
fn the_result_says_how_the_dispute_ended_for_the_party() {
    let out = Test::answering(0, PROVE).end(Standing::Out(Ending::Timeout), None);
    assert_eq!(out.result(false, true), PartyResult::Lost(Ending::Timeout, Some(PROVE)));

    let mut late = Test::preparing();
    late.handle(Event::Progress(Progress::Queued));
    let missed = PartyResult::MissedEntry(Some(Progress::Queued));
    assert_eq!(late.end(Standing::Absent, None).result(false, false), missed);

    let unlisted = Test::with_terms(Challenge { roster: Some(vec![PartyId([2; 32])]), ..terms() });
    assert_eq!(unlisted.end(Standing::Absent, None).result(false, false), PartyResult::NotOnRoster);

    let void = Outcome::Void(VoidCause::EntryLimit);
    let voided = Test::waiting().end(playing(0, None), Some(void));
    assert_eq!(voided.result(false, true), PartyResult::Void(void));

    let cancelled = Test::waiting().end(playing(0, None), Some(Outcome::NoWinner));
    assert_eq!(cancelled.result(true, true), PartyResult::Cancelled);
}

//! `prt status` on a panel whose referees lie about their lists and transcripts.

use crate::common::{Ended, run};
use prt_audit::internal::Ledger;
use prt_client::Client;
use prt_network::{
    Config, Event, Network, Role,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, Millis, Stride};
use prt_records::{Identity, InputV2, RecordV2};
use std::path::Path;
use tokio::{runtime::Runtime, sync::mpsc::Receiver};

const SUBMITTER: u8 = 9;

#[derive(Clone, Copy, PartialEq)]
enum Mock {
    Honest,
    /// It is honest, and gives its list later than a straggler may.
    Slow,
    /// It lists no dispute.
    Hiding,
    /// It claims 2^60 records, and serves the first again and again.
    Endless,
    /// Its transcript has a record that breaks the hash chain.
    Broken,
}

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn terms(referee: &Identity) -> Challenge {
    let submitter = key(SUBMITTER).party();
    Challenge::new(referee.party(), submitter, Hash([0; 32]), Stride(8), vec![Stride(0)])
}

/// Answers as the referee of one dispute, which has only just been opened.
async fn serve(mock: Mock, own: Identity, mut events: Receiver<Event>) {
    let mut ledger = Ledger::new(terms(&own)).unwrap();
    let input = InputV2::Challenge(key(SUBMITTER).sign(terms(&own)));
    let mut receipt = ledger.extend(Millis(0), &input).unwrap();
    let mut details = ledger.details(Millis(0));
    match mock {
        Mock::Endless => details.summary.records = 1 << 60,
        Mock::Broken => receipt.previous = Hash([1; 32]),
        _ => {}
    }
    let record = RecordV2 { input, receipt: own.sign(receipt) };
    while let Some(event) = events.recv().await {
        let Event::Request { request, reply, .. } = event else { continue };
        reply.send(match *request {
            Request::Summaries(_) if mock == Mock::Hiding => Response::Summaries(Vec::new()),
            Request::Summaries(_) => {
                if mock == Mock::Slow {
                    tokio::time::sleep(2 * Client::STRAGGLER_TIMEOUT).await;
                }
                Response::Summaries(vec![details.summary.clone()])
            }
            Request::Details { .. } => Response::Details(Box::new(details.clone())),
            Request::RecordsV2 { .. } => Response::RecordsV2(vec![record.clone()]),
            _ => Response::Unknown,
        });
    }
}

/// Runs `prt status` on a panel of `mocks`, whose keys have the numbers 0, 1 and 2.
fn status(folder: &Path, mocks: [Mock; 3], flags: &str) -> Ended {
    let runtime = Runtime::new().unwrap();
    let start = |(mock, number)| {
        let config = Config::new(key(number), Role::Referee);
        let (network, events) = runtime.block_on(Network::start(config)).unwrap();
        runtime.spawn(serve(mock, key(number), events));
        network
    };
    let referees: Vec<_> = mocks.into_iter().zip(0..).map(start).collect();
    let addresses: Vec<_> = referees.iter().map(|one| one.addresses()[0].to_string()).collect();
    run(folder, &format!("status {flags} --referee {} --json", addresses.join(",")))
}

#[test]
fn a_quick_referee_cannot_hide_a_job_that_a_slow_one_confirms() {
    let folder = tempfile::tempdir().unwrap();
    let listed = status(folder.path(), [Mock::Hiding, Mock::Honest, Mock::Slow], "").json(0);
    assert_eq!(listed["disputes"][0]["dispute"], terms(&key(0)).id().to_string(), "{listed}");
}

#[test]
fn a_transcript_comes_from_a_referee_that_serves_a_valid_one() {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("{} --transcript saved", terms(&key(0)).id());
    status(folder.path(), [Mock::Endless, Mock::Broken, Mock::Honest], &flags).json(0);
    let saved = std::fs::read_to_string(folder.path().join("saved")).unwrap();
    assert_eq!(saved.lines().count(), 2, "{saved}");
    assert!(saved.contains(&terms(&key(2)).id().to_string()), "{saved}");
}

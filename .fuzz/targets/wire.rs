//! No bytes make the decoder panic, and a message has only one encoding.
#![no_main]

use prt_network::wire::{
    self, Chunk, ChunkName, Contact, Gossip, Notice, Request, Response, Status,
};
use prt_protocol::{Answer, Millis, Refusal, Rules};
use prt_records::{InputV2 as Input, RecordV2 as Record};

/// Messages about each record of a real transcript.
fn messages(rules: &mut Option<Rules>, record: Record) -> Vec<Vec<u8>> {
    let receipt = &record.receipt;
    let dispute = receipt.body.dispute;
    let party = receipt.signer;
    let mut requests = vec![
        Request::Records { dispute, from: 1, limit: 9 },
        Request::Details { dispute, required: vec![party] },
        Request::Chunks(vec![ChunkName { level: 1, hash: dispute }]),
    ];
    let addresses = vec!["/ip4/127.0.0.1/tcp/1/p2p-circuit".parse().unwrap()];
    let mut responses = vec![
        Response::Records(record.clone().into_version_1().into_iter().collect()),
        Response::RecordsV2(vec![record.clone()]),
        Response::Contacts(vec![Contact { party, addresses }]),
        Response::Chunks(vec![None, Some(Chunk(vec![7; 64]))]),
        Response::Declined("no".into()),
    ];
    let mut gossip = Vec::new();
    match record.input {
        Input::Challenge(challenge) => {
            *rules = Rules::new(challenge.body.clone()).ok();
            requests.push(Request::Submit(challenge.clone()));
            gossip.push(Gossip::Challenge(challenge));
        }
        Input::Move(mv) => {
            let standing = rules.as_ref().unwrap().standing(&mv.signer);
            let records = 1;
            let now = Millis(2);
            if let (Some(pass), Some(prompt)) = (receipt.body.pass, standing.prompt()) {
                let notice = Notice::Prompted(*prompt);
                gossip.push(Gossip::Notice { dispute, team: pass.team, records, now, notice });
            }
            if let Answer::Prove(log) = mv.body.answer.clone() {
                gossip.push(Gossip::AccessLog {
                    pass: receipt.clone(),
                    prompt: mv.body.prompt,
                    log,
                });
            }
            let status = Box::new(Status { records, now, standing, outcome: None });
            let result = Err(Refusal::Invalid("no".into()));
            responses.push(Response::Moved { result, first: false, status });
            requests.push(Request::Move(mv));
        }
        Input::Update(update) => requests.push(Request::Update(update)),
        Input::Outcome(outcome) => gossip.push(Gossip::Outcome { dispute, outcome }),
        _ => {}
    }
    let encoded = requests.iter().map(wire::encode).chain(responses.iter().map(wire::encode));
    encoded.chain(gossip.iter().map(wire::encode)).collect()
}

fn seed() {
    let mut rules = None;
    let records = prt_fuzz::TRANSCRIPTS.map(prt_fuzz::records).concat();
    prt_fuzz::seed("wire", records.into_iter().flat_map(|record| messages(&mut rules, record)));
}

libfuzzer_sys::fuzz_target!(init: seed(), |input: &[u8]| {
    if let Ok(request) = wire::decode::<Request>(input) {
        assert_eq!(wire::encode(&request), input);
        if let Request::Submit(challenge) = request {
            let _ = Rules::new(challenge.body);
        }
    }
    if let Ok(response) = wire::decode::<Response>(input) {
        assert_eq!(wire::encode(&response), input);
    }
    if let Ok(gossip) = wire::decode::<Gossip>(input) {
        assert_eq!(wire::encode(&gossip), input);
    }
});

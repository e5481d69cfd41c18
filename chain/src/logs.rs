//! Reading a referee's events.

use crate::{Error, RefereeContract, abi};
use alloy::{
    primitives::{B256, Bytes, U256},
    sol_types::SolEvent,
};
use prt_protocol::Hash;
use serde_json::{Value, json};
use std::ops::{ControlFlow, RangeInclusive};

const METHOD: &str = "eth_getLogs";
/// The most blocks in one query. Each time that one fails, this is halved.
const WIDEST_QUERY: u64 = 2048;
/// After this many queries in a row, it is doubled again, in case a failure had another cause.
const QUERIES_BEFORE_WIDENING: u32 = 16;

#[derive(Debug)]
pub struct Log {
    pub block: u64,
    pub topics: Vec<B256>,
    pub data: Bytes,
}

impl Log {
    pub fn decode<E: SolEvent>(&self) -> Option<E> {
        E::decode_raw_log(&self.topics, &self.data).ok()
    }
}

fn topic(key: u128) -> Option<B256> {
    Some(U256::from(key).into())
}

impl RefereeContract {
    /// Passes each event with these `topics` to `take`, oldest first. `None` matches any topic.
    pub fn read_logs(
        &self,
        topics: &[Option<B256>],
        blocks: RangeInclusive<u64>,
        mut take: impl FnMut(Log) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let topics: Vec<_> = topics.iter().map(|topic| topic.map(|one| one.to_string())).collect();
        let (mut from, last) = blocks.into_inner();
        let mut width = WIDEST_QUERY;
        let mut answered = 0;
        while from <= last {
            let to = last.min(from.saturating_add(width - 1));
            let filter = json!({
                "address": self.address.to_string(), "topics": topics,
                "fromBlock": format!("{from:#x}"), "toBlock": format!("{to:#x}"),
            });
            let logs = match self.endpoint.call(METHOD, json!([filter])) {
                Err(_) if to > from => {
                    width = (to - from).div_ceil(2);
                    answered = 0;
                    continue;
                }
                other => other?,
            };
            for log in logs.as_array().into_iter().flatten() {
                if take(self.parse_log(log)?).is_break() {
                    return Ok(());
                }
            }
            if to == last {
                break;
            }
            from = to + 1;
            answered += 1;
            if answered % QUERIES_BEFORE_WIDENING == 0 {
                width = WIDEST_QUERY.min(2 * width);
            }
        }
        Ok(())
    }

    fn parse_log(&self, log: &Value) -> Result<Log, Error> {
        let topics = log["topics"].as_array().into_iter().flatten();
        let topics = topics.map(|topic| self.endpoint.bytes_in(METHOD, topic));
        Ok(Log {
            block: self.endpoint.number_in(METHOD, &log["blockNumber"])?,
            topics: topics.collect::<Result<_, _>>()?,
            data: self.endpoint.bytes_in::<Vec<u8>>(METHOD, &log["data"])?.into(),
        })
    }

    /// The last event of a dispute in one block, which must have one.
    fn last_in<E: SolEvent>(&self, id: Hash, third: Option<B256>, block: u64) -> Result<E, Error> {
        let mut last = None;
        self.read_logs(
            &[Some(E::SIGNATURE_HASH), Some(id.0.into()), third],
            block..=block,
            |log| {
                last = log.decode();
                ControlFlow::Continue(())
            },
        )?;
        last.ok_or_else(|| Error::NoEvent { host: self.endpoint.host.clone(), block })
    }

    /// The labels that the rival has opened, for a party whose duty is `Compare`.
    pub fn rival_opening(&self, id: Hash, standing: &abi::Standing) -> Result<Vec<B256>, Error> {
        Ok(self.last_in::<abi::Opening>(id, topic(standing.matchKey), standing.movedIn)?.labels)
    }

    pub fn submitter_contact(&self, id: Hash, summary: &abi::Summary) -> Result<Vec<u8>, Error> {
        Ok(self.last_in::<abi::Opened>(id, None, summary.openedIn)?.contact.into())
    }

    /// Passes on the contact of each party that has entered the dispute `id`, or only its outermost `team`.
    pub fn read_entry_contacts(
        &self,
        id: Hash,
        summary: &abi::Summary,
        team: Option<u128>,
        mut take: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let topics = [Some(abi::Entered::SIGNATURE_HASH), Some(id.0.into()), team.and_then(topic)];
        self.read_logs(&topics, summary.openedIn..=self.last_block_of_entry(summary)?, |log| {
            take(&log.decode::<abi::Entered>().map(|entry| entry.contact).unwrap_or_default())
        })
    }

    fn last_block_of_entry(&self, summary: &abi::Summary) -> Result<u64, Error> {
        let mut open = summary.openedIn;
        let mut closed = self.endpoint.block("latest")?.number.saturating_add(1);
        while closed.saturating_sub(open) > 1 {
            let middle = open.midpoint(closed);
            let is_open = self.endpoint.block(&format!("{middle:#x}"))?.time < summary.entryCloses;
            *(if is_open { &mut open } else { &mut closed }) = middle;
        }
        Ok(open)
    }
}

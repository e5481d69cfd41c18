//! What gossipsub may remember of a stranger's topics and messages.

use libp2p::gossipsub::{
    DataTransform, IdentityTransform, Message, RawMessage, TopicHash, TopicSubscriptionFilter,
};
use parking_lot::{Mutex, MutexGuard};
use std::{collections::HashSet, io, sync::Arc};

/// `prt/` and 24 hex digits. Gossipsub keeps each neighbour's topics, however long their names.
const NAME_BYTES: usize = 28;

#[derive(Debug, Clone, Copy)]
pub(crate) struct ShortNames;

impl TopicSubscriptionFilter for ShortNames {
    fn can_subscribe(&mut self, topic: &TopicHash) -> bool {
        topic.as_str().len() == NAME_BYTES
    }
}

/// Our topics. Gossipsub would cache a message on any other without telling us, so that no rate
/// limit could see it. This drops it first.
#[derive(Debug, Clone, Default)]
pub(crate) struct Subscribed(Arc<Mutex<HashSet<TopicHash>>>);

impl Subscribed {
    pub fn topics(&self) -> MutexGuard<'_, HashSet<TopicHash>> {
        self.0.lock()
    }
}

impl DataTransform for Subscribed {
    fn inbound_transform(&self, message: RawMessage) -> io::Result<Message> {
        if !self.topics().contains(&message.topic) {
            return Err(io::Error::other("we do not subscribe to its topic"));
        }
        IdentityTransform.inbound_transform(message)
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}

//! Finding the parties of a dispute by what they have posted with their entries.

use parking_lot::Mutex;
use prt_chain::{RefereeContract, abi};
use prt_network::wire::Contact;
use prt_protocol::Hash;
use std::{ops::ControlFlow, sync::Arc};

/// Anybody can copy an entry, and post a false contact with it.
const MAX_CONTACTS: usize = 1024;

/// Adds those of the dispute `id`, or of its `team`, to `contacts`. An endpoint may take many queries for that, so a
/// thread does it. That ends early once `contacts` is dropped.
pub fn read_contacts(
    contract: &RefereeContract,
    id: Hash,
    summary: &abi::Summary,
    team: Option<u128>,
    contacts: &Arc<Mutex<Vec<Contact>>>,
) {
    let wanted = Arc::downgrade(contacts);
    let contract = contract.clone();
    let summary = summary.clone();
    std::thread::spawn(move || {
        let keep = |posted: &[u8]| {
            let Some(contacts) = wanted.upgrade() else { return ControlFlow::Break(()) };
            let mut contacts = contacts.lock();
            let new = Contact::from_posted(posted).filter(|contact| !contacts.contains(contact));
            contacts.extend(new);
            if contacts.len() < MAX_CONTACTS {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        };
        while let Err(error) = contract.read_entry_contacts(id, &summary, team, keep)
            && wanted.strong_count() > 0
        {
            tracing::warn!("cannot read where the parties are, and will keep trying: {error}");
            std::thread::sleep(10 * contract.poll_interval());
        }
    });
}

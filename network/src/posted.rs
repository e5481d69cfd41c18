//! A contact as a referee contract carries it: the byte 1, and then bincode.

use crate::wire::Contact;
use prt_protocol::codec;

const VERSION: u8 = 1;
/// As in `Referee.sol`.
const MAX_BYTES: usize = 256;

impl Contact {
    /// It has as many of the addresses as fit.
    #[doc(hidden)]
    pub fn to_posted(&self) -> Vec<u8> {
        let mut contact = self.clone();
        loop {
            let bytes = [&[VERSION][..], &codec::encode(&contact)].concat();
            if bytes.len() <= MAX_BYTES || contact.addresses.pop().is_none() {
                return bytes;
            }
        }
    }

    #[doc(hidden)]
    pub fn from_posted(bytes: &[u8]) -> Option<Self> {
        codec::decode(bytes.strip_prefix(&[VERSION])?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::PartyId;

    #[test]
    fn a_contact_keeps_its_first_addresses_and_its_bytes() {
        let address = |port| format!("/ip4/127.0.0.1/tcp/{port}").parse().unwrap();
        let mut contact =
            Contact { party: PartyId([7; 32]), addresses: (1..100).map(address).collect() };
        let read = Contact::from_posted(&contact.to_posted()).unwrap();
        assert!(read.addresses.len() > 8 && contact.addresses.starts_with(&read.addresses));
        assert!(contact.to_posted().len() <= MAX_BYTES);

        contact.addresses.truncate(1);
        let posted = contact.to_posted();
        assert_eq!((posted[0], &posted[1..33]), (1, &[7; 32][..]));
        assert!(posted.ends_with(&[4, 127, 0, 0, 1, 6, 0, 1]));
        for bytes in [&[][..], &[2], &posted[..40], &[1; 256]] {
            assert_eq!(Contact::from_posted(bytes), None);
        }
    }
}

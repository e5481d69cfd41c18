//! The tables of the chunk store, and the changes that one transaction can make to them.
//!
//! A chunk has a row for as long as a pin or a stored chunk names it, and only then can it be stored. So chunks
//! are written after their parents, and wherever a crash comes, each is needed or on its way out.

use super::page_file::{PageFile, Place, SLOT_BYTES};
use prt_emulator_core::ChunkId;
use prt_network::wire::ChunkName;
use prt_protocol::{Hash, codec};
use prt_storage::Store;
use prt_transfer::chunks::{Prefix, children, name, prefix};
use redb::{Error, ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;

/// A chunk's level and hash.
pub(super) type Key = (u8, [u8; 32]);

/// The values are [`Row`]s.
pub(super) const CHUNKS: TableDefinition<Key, &[u8]> = TableDefinition::new("chunks");
/// The inner chunks of which all descendants are known to be stored.
pub(super) const WHOLE: TableDefinition<Key, ()> = TableDefinition::new("whole");
/// The states that are kept: the id of the job's store, and the state hash.
pub(super) const PINS: TableDefinition<([u8; 32], [u8; 32]), ()> = TableDefinition::new("pins");
/// The chunks that have lost their last reference, and are yet to be deleted.
pub(super) const GARBAGE: TableDefinition<Key, ()> = TableDefinition::new("garbage");
/// The unused slots of the page file. All that come after the last of them are unused too.
const FREE_SLOTS: TableDefinition<u64, ()> = TableDefinition::new("free slots");

/// About the most rows that one transaction changes, so that no job keeps another waiting for long.
const ROWS_PER_WRITE: usize = 4096;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Row {
    /// How often pins and stored chunks name it.
    references: u64,
    /// `None` until it is stored.
    pub content: Option<Content>,
    /// The start of the id of the job that stored it.
    pub writer: Prefix,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Content {
    Page(Place),
    Inner(#[serde(with = "serde_bytes")] Vec<u8>),
}

pub(super) fn key(name: &ChunkName) -> Key {
    (name.level, name.hash.0)
}

pub(super) fn root(state: Hash) -> ChunkName {
    name(&ChunkId::root(state))
}

pub(super) fn read_row(
    chunks: &impl ReadableTable<Key, &'static [u8]>,
    name: &ChunkName,
) -> Result<Option<Row>, Error> {
    chunks.get(key(name))?.map(|row| Store::decode(row.value())).transpose()
}

/// The children of the chunk `name`. `None` if that is a page, or is not stored.
pub(super) fn stored_children(
    chunks: &impl ReadableTable<Key, &'static [u8]>,
    name: &ChunkName,
) -> Result<Option<Vec<ChunkName>>, Error> {
    Ok(match read_row(chunks, name)?.and_then(|row| row.content) {
        Some(Content::Inner(bytes)) => Some(children(name, &bytes)),
        Some(Content::Page(_)) | None => None,
    })
}

pub(super) fn create_tables(transaction: &WriteTransaction) -> Result<(), Error> {
    transaction.open_table(CHUNKS)?;
    transaction.open_table(WHOLE)?;
    transaction.open_table(PINS)?;
    transaction.open_table(GARBAGE)?;
    transaction.open_table(FREE_SLOTS)?.insert(0, ())?;
    Ok(())
}

/// The bytes of the slots that are in use.
pub(super) fn page_bytes(transaction: &redb::ReadTransaction) -> Result<u64, Error> {
    let free = transaction.open_table(FREE_SLOTS)?;
    let slots = free.last()?.map_or(0, |(last, _)| last.value() + 1);
    Ok((slots - free.len()?) * SLOT_BYTES)
}

/// One write transaction.
pub(super) struct Change<'a> {
    chunks: Table<'a, Key, &'static [u8]>,
    whole: Table<'a, Key, ()>,
    pins: Table<'a, ([u8; 32], [u8; 32]), ()>,
    garbage: Table<'a, Key, ()>,
    free_slots: Table<'a, u64, ()>,
    pages: &'a PageFile,
    rows_changed: usize,
    slots: &'a mut Slots,
}

/// What a transaction has done to the page file.
#[derive(Debug, Default)]
pub(super) struct Slots {
    /// These must reach the disk before the commit.
    pub written: Vec<u64>,
    /// Their content may go after the commit.
    pub freed: Vec<u64>,
    pub has_failed: bool,
}

impl<'a> Change<'a> {
    pub fn new(
        transaction: &'a WriteTransaction,
        pages: &'a PageFile,
        slots: &'a mut Slots,
    ) -> Result<Self, Error> {
        Ok(Self {
            chunks: transaction.open_table(CHUNKS)?,
            whole: transaction.open_table(WHOLE)?,
            pins: transaction.open_table(PINS)?,
            garbage: transaction.open_table(GARBAGE)?,
            free_slots: transaction.open_table(FREE_SLOTS)?,
            pages,
            rows_changed: 0,
            slots,
        })
    }

    /// Whether further work belongs in the next transaction.
    pub fn is_full(&self) -> bool {
        self.rows_changed >= ROWS_PER_WRITE
    }

    fn write_row(&mut self, name: &ChunkName, row: &Row) -> Result<(), Error> {
        self.rows_changed += 1;
        self.chunks.insert(key(name), &codec::encode(row)[..])?;
        Ok(())
    }

    fn add_reference(&mut self, name: &ChunkName) -> Result<(), Error> {
        let mut row = read_row(&self.chunks, name)?.unwrap_or_default();
        row.references += 1;
        self.write_row(name, &row)
    }

    fn remove_reference(&mut self, name: &ChunkName) -> Result<(), Error> {
        let row = read_row(&self.chunks, name)?.filter(|row| row.references > 0);
        let mut row = row.ok_or_else(|| Error::Corrupted("a reference is not counted".into()))?;
        row.references -= 1;
        if row.references == 0 {
            self.garbage.insert(key(name), ())?;
        }
        self.write_row(name, &row)
    }

    pub fn pin(&mut self, job: Hash, state: Hash) -> Result<(), Error> {
        let is_new = self.pins.insert((job.0, state.0), ())?.is_none();
        if is_new { self.add_reference(&root(state)) } else { Ok(()) }
    }

    pub fn unpin(&mut self, job: Hash, state: Hash) -> Result<(), Error> {
        let was_pinned = self.pins.remove((job.0, state.0))?.is_some();
        if was_pinned { self.remove_reference(&root(state)) } else { Ok(()) }
    }

    /// Stores a chunk for `job`, unless it is stored already or nothing names it.
    pub fn put(&mut self, job: Hash, name: &ChunkName, bytes: &[u8]) -> Result<(), Error> {
        let wanted = read_row(&self.chunks, name)?.filter(|row| row.content.is_none());
        let Some(mut row) = wanted else { return Ok(()) };
        row.writer = prefix(&job);
        row.content = Some(if name.level == 0 {
            let page = bytes.try_into().map_err(|_| Error::Corrupted("a page is cut".into()))?;
            let slot = self.take_slot()?;
            self.slots.written.push(slot);
            let place = self.pages.write(slot, page).inspect_err(|_| self.slots.has_failed = true);
            Content::Page(place.map_err(Error::Io)?)
        } else {
            children(name, bytes).iter().try_for_each(|child| self.add_reference(child))?;
            Content::Inner(bytes.to_vec())
        });
        self.write_row(name, &row)
    }

    fn take_slot(&mut self) -> Result<u64, Error> {
        let first = self.free_slots.pop_first()?.map(|(slot, _)| slot.value());
        let slot = first.ok_or_else(|| Error::Corrupted("no slot is free".into()))?;
        if self.free_slots.is_empty()? {
            self.free_slots.insert(slot + 1, ())?;
        }
        Ok(slot)
    }

    /// Whether the chunk and all below it are known to be stored.
    pub fn is_whole(&self, name: &ChunkName) -> Result<bool, Error> {
        if name.level == 0 {
            return Ok(read_row(&self.chunks, name)?.is_some_and(|row| row.content.is_some()));
        }
        Ok(self.whole.get(key(name))?.is_some())
    }

    /// Finds out whether the chunk and all below it are stored, and notes each subtree that is. It stops at the
    /// first gap.
    pub fn mark_whole(&mut self, name: &ChunkName) -> Result<bool, Error> {
        if self.is_whole(name)? {
            return Ok(true);
        }
        let Some(children) = stored_children(&self.chunks, name)? else { return Ok(false) };
        for child in &children {
            if !self.mark_whole(child)? {
                return Ok(false);
            }
        }
        self.whole.insert(key(name), ())?;
        Ok(true)
    }

    /// Deletes chunks that nothing names, until the transaction is full. One that does this must write no page:
    /// if it failed, the page would have overwritten one that is still listed.
    pub fn collect_garbage(&mut self) -> Result<(), Error> {
        while !self.is_full() {
            let next = self.garbage.pop_first()?.map(|(key, _)| key.value());
            let Some((level, hash)) = next else { break };
            let name = ChunkName { level, hash: Hash(hash) };
            // Another state may have come to name it since.
            let unused = read_row(&self.chunks, &name)?.filter(|row| row.references == 0);
            let Some(row) = unused else { continue };
            self.rows_changed += 1;
            self.chunks.remove(key(&name))?;
            match row.content {
                Some(Content::Page(place)) => {
                    self.free_slots.insert(place.slot, ())?;
                    self.slots.freed.push(place.slot);
                }
                Some(Content::Inner(bytes)) => {
                    self.whole.remove(key(&name))?;
                    let children = children(&name, &bytes);
                    children.iter().try_for_each(|child| self.remove_reference(child))?;
                }
                None => {}
            }
        }
        Ok(())
    }

    /// Forgets those of `suspects` whose pages cannot be read, so that the next state that needs them brings
    /// them again. Returns how many they are.
    pub fn forget_damaged(&mut self, suspects: &HashSet<ChunkName>) -> Result<usize, Error> {
        let mut damaged = 0;
        for name in suspects {
            if let Some(mut row) = read_row(&self.chunks, name)?
                && let Some(Content::Page(place)) = row.content.take()
                && self.pages.read(place).is_none()
            {
                damaged += 1;
                self.free_slots.insert(place.slot, ())?;
                self.write_row(name, &row)?;
            }
        }
        if damaged > 0 {
            self.whole.retain(|_, ()| false)?;
        }
        Ok(damaged)
    }
}

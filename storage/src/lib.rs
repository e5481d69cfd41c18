//! What a referee and a node keep on disk: a locked directory with a key, and databases in it.
//!
//! Take the directory with [`DataDir::open`], which makes its key on first use. Open each database with
//! [`Store::open`], and use it through [`Store::read`] and [`Store::write`]. A [`StoreError`] tells a
//! full disk from a damaged file or a lost key.
//!
//! ```
//! use prt_storage::{DataDir, Store};
//! use redb::{ReadableTable, TableDefinition};
//!
//! const COUNTS: TableDefinition<&str, u64> = TableDefinition::new("counts");
//!
//! let directory = DataDir::temporary()?;
//! let store = Store::open(&directory.path().join("counts.redb"), "store of counts", 1, |_| Ok(()))?;
//! store.write(|transaction| Ok(transaction.open_table(COUNTS)?.insert("won", 3).map(drop)?))?;
//! let won = store.read(|view| Ok(view.open_table(COUNTS)?.get("won")?.map(|won| won.value())))?;
//! assert_eq!(won, Some(3));
//! # Ok::<(), prt_storage::StoreError>(())
//! ```
#![forbid(unsafe_code)]

mod data_dir;
#[doc(hidden)]
pub mod durability;
mod store;

pub use data_dir::{CHAIN_KEY_FILE, DataDir};
pub use store::{Store, StoreError};

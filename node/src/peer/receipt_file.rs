//! A dispute's receipts on disk. They are a text file beside the store, so that an audit can read them while
//! the node runs. A task of its own reads and writes it, so that a slow disk holds up no sign-up and no move.

use prt_network::runtime::Runtime;
use prt_protocol::PartyId;
use prt_records::{
    Receipt, Signed,
    lines::{self, Lines, LinesError},
};
use prt_storage::StoreError;
use std::{
    fs::{File, OpenOptions},
    io::{self, BufReader, Write},
    path::{Path, PathBuf},
};
use tokio::sync::{mpsc, oneshot};

enum Order {
    Append(Box<Signed<Receipt>>),
    /// Whom to tell once all so far is done.
    Flush(oneshot::Sender<()>),
}

pub(crate) struct ReceiptFile {
    pub path: PathBuf,
    orders: mpsc::UnboundedSender<Order>,
}

impl ReceiptFile {
    /// Starts the task, which first passes the receipts that the file has to `on_read`.
    pub fn open(
        runtime: Runtime,
        path: PathBuf,
        on_read: impl FnOnce(Vec<Signed<Receipt>>) + Send + 'static,
    ) -> Self {
        let (orders, mut receiver) = mpsc::unbounded_channel::<Order>();
        let mut writer = Writer { path: path.clone(), file: None };
        tokio::spawn(async move {
            let path = writer.path.clone();
            on_read(runtime.blocking(move || read(&path)).await);
            while let Some(order) = receiver.recv().await {
                match order {
                    Order::Append(receipt) => {
                        writer = runtime.blocking(move || writer.with_appended(&receipt)).await
                    }
                    Order::Flush(done) => drop(done.send(())),
                }
            }
        });
        Self { path, orders }
    }

    pub fn append(&self, receipt: Signed<Receipt>) {
        let _ = self.orders.send(Order::Append(Box::new(receipt)));
    }

    /// Waits until the file has been read, and all receipts so far are written.
    pub async fn flush(&self) {
        let (done, is_done) = oneshot::channel();
        let _ = self.orders.send(Order::Flush(done));
        let _ = is_done.await;
    }

    /// The party to which the passes in the file at `path` were given.
    pub fn owner(path: &Path) -> Option<PartyId> {
        read(path).into_iter().find_map(|receipt| Some(receipt.body.pass?.party))
    }
}

/// The receipts in the file, without those that a crash cut short.
fn read(path: &Path) -> Vec<Signed<Receipt>> {
    let lines = File::open(path).ok().and_then(|file| Lines::open(BufReader::new(file)).ok());
    let is_readable = |line: &Result<_, _>| matches!(line, Ok(_) | Err(LinesError::Line(..)));
    lines.into_iter().flatten().take_while(is_readable).flatten().collect()
}

struct Writer {
    path: PathBuf,
    file: Option<File>,
}

impl Writer {
    fn with_appended(mut self, receipt: &Signed<Receipt>) -> Self {
        if let Err(error) = self.append(receipt) {
            tracing::error!("{}", StoreError::io(&self.path, error));
        }
        self
    }

    fn append(&mut self, receipt: &Signed<Receipt>) -> io::Result<()> {
        let mut file = match self.file.take() {
            Some(file) => file,
            None => {
                let mut file = OpenOptions::new().create(true).append(true).open(&self.path)?;
                match file.metadata()?.len() {
                    0 => lines::write_header::<Signed<Receipt>>(&mut file)?,
                    // The last write may have been cut short, and must not spoil the next.
                    _ => file.write_all(b"\n")?,
                }
                file
            }
        };
        lines::write_line(&mut file, receipt)?;
        self.file = Some(file);
        Ok(())
    }
}

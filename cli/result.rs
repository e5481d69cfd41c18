//! `prt result`.

use crate::{
    collect::{self, Collector},
    details,
    output::{Output, Status},
    peer, status,
};
use prt_node::Client;
use std::path::PathBuf;

/// Collect the result of a dispute that was submitted earlier, waiting for it if need be
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt result 0x5c1e90aa --referee ADDR --out ./result")]
pub struct Args {
    /// The dispute's id, or the start of a recent one's
    dispute: String,
    /// The submitter's directory, to warn if the dispute is somebody else's
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    collect: collect::Flags,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let collector = Collector::new(&args.collect, out)?;
    let submitter = args.data_dir.as_deref().map(peer::submitter_key).transpose()?;
    let collect = async {
        let (join, listen) = (&args.collect.join, &args.collect.listen);
        let (network, events) = listen.start_client(join).await?;
        let referee = join.referee()?;
        let dispute = status::find(&network, referee, &args.dispute, None).await?.dispute;
        let client = Client::new(network, events, referee);
        let owner = client.challenge(dispute).await?.submitter;
        if submitter.is_some_and(|own| own.party() != owner) {
            let owner = details::peer(&owner);
            out.warn(&format!("{owner} submitted this dispute, and not the key in --data-dir"));
        }
        let details = collector.watch(&client, dispute, |_| false).await?;
        collector.finish(&client, &details).await
    };
    peer::block_on(peer::cores(), async {
        let interrupt = peer::interrupt()?;
        tokio::select! {
            status = collect => status,
            () = interrupt => Ok(Status::Interrupted),
        }
    })
}

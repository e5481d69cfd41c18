//! `prt result`.

use crate::{
    collect::{self, Collector},
    output::{Output, Status},
    peer, progress, terms,
};
use prt_records::party_name;
use std::path::PathBuf;

/// Collect the result of a dispute that was submitted earlier, waiting for it if need be
#[derive(clap::Args)]
#[command(after_help = "Example:\n  prt result 0x5c1e90aa --referee ADDR --strict --out ./result")]
pub struct Args {
    /// The dispute's id at any of the referees, or without --chain the start of a recent dispute's id
    dispute: String,
    /// The submitter's directory, to keep the certificate in
    #[arg(long, env = "PRT_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    collect: collect::Flags,
}

pub fn run(args: Args, out: &Output) -> anyhow::Result<Status> {
    let collector = Collector::new(&args.collect, args.data_dir.as_deref(), out)?;
    if let Some(contract) = &collector.contract {
        return collector.collect_from(contract, &args.dispute, args.data_dir.as_deref());
    }
    let wanted = args.dispute.parse()?;
    let submitter = args.data_dir.as_deref().map(peer::submitter_key).transpose()?;
    let collect = async {
        let client = collector.connect().await?;
        let job = progress::waiting_for("a referee to answer", client.find(&wanted)).await?;
        out.note(terms::describe(&job, &job.allowances).0.trim_end());
        if submitter.is_some_and(|own| own.party() != job.submitter) {
            let owner = party_name(&job.submitter);
            out.warn(&format!("{owner} submitted this dispute, and not the key in --data-dir"));
        }
        let report = client.wait(&job, collect::show_progress(out)).await?;
        collector.finish(&client, &report).await
    };
    peer::block_on(peer::cores(), async {
        let interrupt = peer::interrupt()?;
        tokio::select! {
            status = collect => status,
            () = interrupt => Ok(Status::Interrupted),
        }
    })
}

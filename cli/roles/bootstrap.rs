//! `prt bootstrap`.

use super::{DataDirFlag, Supervision};
use crate::{
    output::{Output, Status},
    peer::{self, Http, Listen},
};
use prt_monitoring::serve_http;
use prt_network::{PeerAddress, Role};

/// Run the peer through which others join, and which relays for those who cannot dial each other
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  prt bootstrap --listen /ip4/0.0.0.0/tcp/4001 --data-dir bootstrap"
)]
pub struct Args {
    /// Another bootstrap peer, to form one network with
    #[arg(long, env = "PRT_BOOTSTRAP", value_name = "ADDR", value_delimiter = ',')]
    bootstrap: Vec<PeerAddress>,
    #[command(flatten)]
    http: Http,
    #[command(flatten)]
    storage: DataDirFlag,
    #[command(flatten)]
    listen: Listen,
    #[command(flatten)]
    supervision: Supervision,
}

pub fn run(args: Args, _: &Output) -> anyhow::Result<Status> {
    let directory = peer::data_dir(args.storage.data_dir.as_deref())?;
    args.supervision.run(peer::cores(), |_| {}, async {
        let (network, events, http) = args
            .listen
            .start_role(&directory, Role::Bootstrap, &[], &args.bootstrap, &args.http)
            .await?;
        let monitoring = async {
            if let Some(listener) = http {
                serve_http(listener, network.metrics().clone(), Default::default()).await;
            }
        };
        tokio::join!(prt_bootstrap::serve(events), monitoring);
        Ok(())
    })
}

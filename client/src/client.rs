//! The client of a panel: joining the network, and what can be done with a job.

use crate::{
    Action, Error, FinalState, JobResult, PanelReport, Progress, RefereeClient, Submission, Terms,
    progress::ProgressFilter,
    server::{ServedMachine, Server},
};
use prt_certificate::{Certificate, Computation, Demands, Invalid, Panel, PanelError};
use prt_emulator_core::Snapshot;
use prt_network::{
    Config, Event, Network, PeerAddress, PeerId, Role, StartError, runtime::now,
    wire::MESSAGES_VERSION,
};
use prt_protocol::{Challenge, Hash, PartyId, Step};
use prt_records::{Identity, party_of, peer_of};
use std::{fmt, sync::Arc, time::Instant};
use tokio::sync::mpsc::Receiver;

/// Why a client cannot join the network.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// No referee has this id, since it is not that of an Ed25519 key.
    #[error("{0} is not the id of a referee")]
    InvalidReferee(PeerId),
    /// The referees and the quorum make no panel.
    #[error(transparent)]
    Panel(#[from] PanelError),
    /// The client's own peer cannot start.
    #[error(transparent)]
    Start(#[from] StartError),
}

/// A client of every referee of a panel, which checks what each of them signs. A panel may have just one
/// referee, and a client any number of jobs at once.
///
/// 1. [`connect`](Self::connect) to the referees, and [say what you demand](Self::set_demands) of a result.
/// 2. [`submit`](Self::submit) a machine, which returns its result. For other terms, for progress or to
///    cancel, [`prepare`](Self::prepare) a [`Submission`], and [`collect`](Self::collect) its report.
///    [`prepare_after`](Self::prepare_after) goes on from the state that an earlier job left.
///    [`submit_batch`](Self::submit_batch) runs one program on many inputs.
/// 3. For a job that was submitted earlier, [`find`](Self::find) it, and [`wait`](Self::wait) for its report.
///
/// While all referees are unreachable, waiting for a result goes on: drop the future to give up. That does
/// not end the job.
pub struct Client {
    pub(crate) panel: Panel,
    pub(crate) referees: Vec<RefereeClient>,
    pub(crate) started: Instant,
    pub(crate) demands: Demands,
    server: Arc<Server>,
    _initial: Option<ServedMachine>,
}

impl Client {
    /// Joins the network of these referees, of which a majority must agree. Each address is the one that a
    /// referee prints after `listening`. It does not wait for them to answer.
    ///
    /// # Errors
    ///
    /// If the referees make no panel, or the client's peer cannot start.
    pub async fn connect(referees: &[PeerAddress]) -> Result<Self, ConnectError> {
        let peers: Vec<_> = referees.iter().map(|address| address.peer).collect();
        Self::connect_with(&peers, None, |config| config.bootstrap = referees.into()).await
    }

    /// Joins the network of `referees`, of which `quorum` or else a majority must agree. `configure` must give
    /// their addresses or those of bootstrap peers in [`Config::bootstrap`], and may say where to listen.
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    pub async fn connect_with(
        referees: &[PeerId],
        quorum: Option<usize>,
        configure: impl FnOnce(&mut Config),
    ) -> Result<Self, ConnectError> {
        let key = |peer: &PeerId| party_of(peer).ok_or(ConnectError::InvalidReferee(*peer));
        let panel = Panel::new(referees.iter().map(key).collect::<Result<_, _>>()?, quorum)?;
        // A submitter's key only signs. On the network each client is a peer of its own, so that one key can
        // be in use in several at once, and may even be the referee's.
        let mut config = Config::new(Identity::generate(), Role::Submitter(referees[0]));
        config.other_referees = referees[1..].into();
        config.messages_version = MESSAGES_VERSION;
        configure(&mut config);
        let (network, events) = Network::start(config).await?;
        Ok(Self::with_server(Server::start(network, events), panel, referees))
    }

    /// A client of `panel` on a network that the caller has started with `prt-network`. That must follow each
    /// referee of `panel`, and be a [`Role::Submitter`] if the client is to serve a machine. It serves the
    /// `initial` state, if one is given, for as long as it lives.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidReferee`] if a referee of `panel` is not a valid key.
    pub async fn new(
        network: Network,
        events: Receiver<Event>,
        panel: Panel,
        initial: Option<Snapshot>,
    ) -> Result<Self, Error> {
        let peer = |key: &PartyId| peer_of(key).ok_or(Error::InvalidReferee(*key));
        let peers = panel.referees().iter().map(peer).collect::<Result<Vec<_>, _>>()?;
        let server = Server::start(network, events);
        let initial = match initial {
            Some(initial) => Some(server.serve(initial).await),
            None => None,
        };
        Ok(Self { _initial: initial, ..Self::with_server(server, panel, &peers) })
    }

    fn with_server(server: Arc<Server>, panel: Panel, peers: &[PeerId]) -> Self {
        let referees =
            peers.iter().map(|peer| RefereeClient::with_server(&server, *peer)).collect();
        Self {
            panel,
            referees,
            started: now(),
            demands: Demands::default(),
            server,
            _initial: None,
        }
    }

    /// Judges each later result by `demands`. The default ones refuse a result only if a node missed entry.
    /// The parties that they require become part of the terms of each later job.
    pub fn set_demands(&mut self, demands: Demands) {
        self.demands = demands;
    }

    /// The referees and their quorum.
    pub fn panel(&self) -> &Panel {
        &self.panel
    }

    /// A client for each referee, in the order of the panel.
    pub fn clients(&self) -> &[RefereeClient] {
        &self.referees
    }

    /// Has the network settle `machine` on the default terms, and returns the result once it is accepted.
    /// The referees must allow `submitter`. To be able to come back to the job after an error,
    /// [`prepare`](Self::prepare) it, which gives its id.
    ///
    /// # Errors
    ///
    /// As for [`Submission::settle`] and [`collect`](Self::collect).
    pub async fn submit(
        &self,
        machine: Snapshot,
        submitter: &Identity,
    ) -> Result<JobResult, Error> {
        let submission = self.prepare(machine, submitter, &Terms::default()).await?;
        self.collect(&submission.settle(|_| {}).await?).await
    }

    /// Makes a new job of `machine`, and starts to serve that. The referees do not hear of it yet.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidTerms`] if `terms` cannot be played.
    pub async fn prepare(
        &self,
        machine: Snapshot,
        submitter: &Identity,
        terms: &Terms,
    ) -> Result<Submission<'_>, Error> {
        let job = self.new_job(machine.state_hash(), machine.image_bytes(), submitter, terms)?;
        self.prepare_challenge(machine, submitter, job).await
    }

    /// Like [`prepare`](Self::prepare), for a job that starts with the state drive that the job of the certificate
    /// `earlier` left. The nodes get that from each other, and this checks that one of them still has it. With
    /// that job's final state at hand, pass [`Snapshot::after`] to `prepare` instead.
    ///
    /// # Errors
    ///
    /// - [`Error::InvalidCertificate`] if this panel has not signed `earlier`.
    /// - [`Error::NotAfter`] if that job failed, or its state does not fit `machine`.
    /// - [`Error::StateGone`] if no node has the state.
    /// - [`Error::InvalidTerms`] if `terms` cannot be played.
    pub async fn prepare_after(
        &self,
        machine: Snapshot,
        earlier: &Certificate,
        submitter: &Identity,
        terms: &Terms,
    ) -> Result<Submission<'_>, Error> {
        // Whoever checks the series judges the earlier result.
        let shown = earlier.judge(&self.panel, None, &Demands::default());
        let computed = shown.and_then(|shown| shown.computation.ok_or(Invalid::NoComputation));
        let Computation { exit_code, state_after, .. } =
            computed.map_err(Error::InvalidCertificate)?;
        let initial = machine.at_step(Step(0)).after_hash(exit_code, state_after.as_ref())?;
        // A node that is new to the series fetches the state too.
        let state_bytes = state_after.map_or(0, |state| state.drive.length);
        let image_bytes = initial.known_part().image_bytes() + state_bytes;
        let job = self.new_job(initial.state_hash(), image_bytes, submitter, terms)?;
        let served = self.server.serve(initial.known_part().clone()).await;
        served.find_state_drive(earlier).await?;
        Ok(Submission::new(self, job, submitter.clone(), served))
    }

    pub(crate) fn new_job(
        &self,
        initial_hash: Hash,
        image_bytes: u64,
        submitter: &Identity,
        terms: &Terms,
    ) -> Result<Challenge, Error> {
        let referee = self.panel.referees()[0];
        let required = self.demands.required_with(&[]);
        Ok(terms.challenge(referee, submitter.party(), initial_hash, image_bytes, &required)?)
    }

    /// Starts to serve the `machine` of a `job` that is made already: one with terms that [`Terms`] cannot give, or
    /// an earlier one whose nodes still need the machine. The job's `referee` is ignored.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidTerms`], [`Error::WrongMachine`] or [`Error::NotSubmitter`].
    pub async fn prepare_challenge(
        &self,
        machine: Snapshot,
        submitter: &Identity,
        job: Challenge,
    ) -> Result<Submission<'_>, Error> {
        job.validate()?;
        if job.initial_hash != machine.state_hash() {
            return Err(Error::WrongMachine(job.initial_hash));
        }
        if job.submitter != submitter.party() {
            return Err(Error::NotSubmitter(job.submitter));
        }
        let job = job.for_referee(self.panel.referees()[0]);
        let served = self.server.serve(machine.at_step(Step(0))).await;
        Ok(Submission::new(self, job, submitter.clone(), served))
    }

    /// Waits until a job that was submitted earlier has a result, or cannot get one.
    ///
    /// # Errors
    ///
    /// With one referee, its error, such as [`Error::Lost`]. In a panel, errors are in the report.
    pub async fn wait(
        &self,
        job: &Challenge,
        mut progress: impl FnMut(Progress<'_>),
    ) -> Result<PanelReport, Error> {
        let mut filter = ProgressFilter::default();
        let on_report = |report: &PanelReport| {
            filter.pass_on(report, &mut progress);
            false
        };
        self.follow(job, &[], Action::Wait, on_report).await.or_sole_failure()
    }

    /// Ends a job with no result, and frees its nodes. The report's [decision](PanelReport::decision) says
    /// whether that came in time.
    ///
    /// # Errors
    ///
    /// [`Error::NotSubmitter`] if another key submitted the job. Otherwise as for [`wait`](Self::wait).
    pub async fn cancel(
        &self,
        job: &Challenge,
        submitter: &Identity,
    ) -> Result<PanelReport, Error> {
        if job.submitter != submitter.party() {
            return Err(Error::NotSubmitter(job.submitter));
        }
        self.follow(job, &[], Action::Cancel(submitter), |_| false).await.or_sole_failure()
    }

    /// The result in `report`, with its whole verdict and its certificate. It fetches a few kilobytes from the
    /// winners, which say how the machine ended.
    ///
    /// # Errors
    ///
    /// - [`Error::NoResult`] if no quorum has settled the job.
    /// - [`Error::NotAccepted`] if the result does not meet the client's demands.
    /// - [`Error::Unavailable`] or [`Error::NoLongerKept`] if the winners do not serve it.
    pub async fn collect(&self, report: &PanelReport) -> Result<JobResult, Error> {
        let state = self.final_state(report).ok_or_else(|| report.failure())?;
        let summary = state.summary().await?;
        // The report may be older than the client's demands, or another client's.
        let mut demands = self.demands.clone();
        demands.required = demands.required_with(&report.demands.required);
        let mut verdict = report.verdict_under(&demands);
        verdict.check_exit_code(summary.exit_code, &demands);
        if !verdict.accepted {
            return Err(Error::NotAccepted(verdict));
        }
        let mut certificate =
            report.certificate(state.root_chunk().await?).ok_or_else(|| report.failure())?;
        // The winners of an earlier release's job may not have these chunks.
        if report.job.version() >= 3 {
            certificate = certificate.with_parts(&state.part_chunks().await?);
        }
        let computation = certificate.claimed_computation().ok();
        Ok(JobResult { verdict, certificate, summary, state, computation })
    }

    /// A handle for fetching the state that `report` has accepted. `None` if it has accepted none. Unlike
    /// [`collect`](Self::collect), it does not check how the machine ended.
    pub fn final_state(&self, report: &PanelReport) -> Option<FinalState> {
        let hash = report.accepted()?;
        let disputes =
            report.agreeing().filter_map(|one| Some((peer_of(&one.referee)?, one.dispute)));
        let mut state = FinalState::new(&self.server, disputes, report.job.initial_hash, hash);
        // The winners of a dispute that has only just ended may not have heard of that yet.
        if !report.was_under_way {
            state.winners = report.winners().iter().filter_map(peer_of).collect();
        }
        Some(state)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("panel", &self.panel).finish_non_exhaustive()
    }
}

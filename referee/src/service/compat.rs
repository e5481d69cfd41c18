//! Challenges, transcripts and statements in the forms that peers of earlier releases can read.

use super::Service;
use prt_network::wire::Response;
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::{Input, InputV2, Record, RecordV2, Signed};
use prt_storage::StoreError;

const LATER_TRANSCRIPT: &str = "this transcript has a later version; use a newer prt";

impl Service {
    /// The form of `challenge` that a peer of release 1 can play. `None` if it has that form already.
    pub(super) fn for_release_1(&self, challenge: &Challenge) -> Option<Signed<Challenge>> {
        (challenge.version() > 1).then(|| self.identity.sign(challenge.as_version_1()))
    }

    /// A page for a peer that knows only version 1. Of a later transcript it gets only the challenge,
    /// which is enough to play.
    pub(super) fn page_for_release_1(
        &self,
        id: Hash,
        from: u64,
        limit: u32,
    ) -> Result<Option<Response>, StoreError> {
        if let Some(RecordV2 { input: InputV2::Challenge(signed), receipt }) =
            self.archive.records(id, 0, 1)?.pop()
            && let Some(old) = self.for_release_1(&signed.body)
        {
            let input = Input::Challenge(old);
            return Ok(Some(match (from, limit) {
                (0, 1) => Response::Records(vec![Record { input, receipt }]),
                _ => Response::Declined(LATER_TRANSCRIPT.into()),
            }));
        }
        Ok(self.page(id, from, limit)?.map(|records| {
            Response::Records(records.into_iter().filter_map(RecordV2::into_version_1).collect())
        }))
    }

    /// `page` for a peer that knows only versions 1 and 2. It can read all but a later challenge, which it
    /// gets in a form that is enough to play.
    pub(super) fn page_for_release_2(&self, mut page: Vec<RecordV2>) -> Response {
        let is_one_record = page.len() == 1;
        if let Some(RecordV2 { input: InputV2::Challenge(signed), .. }) = page.first_mut()
            && signed.body.version() > 2
        {
            if !is_one_record {
                return Response::Declined(LATER_TRANSCRIPT.into());
            }
            *signed = self.identity.sign(signed.body.as_version_2());
        }
        Response::RecordsV2(page)
    }

    /// The statement of how a dispute ended, without its evidence.
    pub(super) fn statement_for_release_2(
        &self,
        dispute: Hash,
        required: &[PartyId],
    ) -> Result<Option<Response>, StoreError> {
        self.sign_statement(dispute, required, |statement, _| Ok(Some(statement)))
    }
}

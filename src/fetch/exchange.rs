//! One request to upload-pack and its reply, summed up for the machine.

use super::collector::{Collected, Collector};
use super::fetcher::Fetcher;
use super::machine::Summary;
use crate::fault::server_errors::classify_in_fetch;
use crate::fault::{Attempts, Fault};
use crate::http::Request;

impl Fetcher<'_> {
    /// Sends `request` once, but for tries that are free, and reads the reply.
    pub(super) async fn exchange(
        &self,
        request: &Request,
        attempts: &mut Attempts,
        mut collector: Collector<'_>,
    ) -> (Collected, Summary) {
        let client = &self.remote.client;
        let sent = client.send_without_backoff(request, attempts).await;
        let has_begun = sent.is_ok();
        let is_direct =
            sent.as_ref().is_ok_and(|response| response.url == request.url && !response.is_web_page());
        let result = match sent {
            Ok(response) => collector.read(response).await,
            Err(fault) => Err(fault),
        };
        let reply = collector.finish();
        if is_direct && reply.pack.is_some() && result.as_ref().is_err_and(Fault::is_cut) {
            client.portal.note_lost_pack();
        }
        let summary = Summary {
            fault: result.err().or_else(|| reply.refusal().map(|message| self.judge(message))),
            is_error_packet: reply.refusal().is_some(),
            has_begun,
            has_text: !reply.text.is_empty(),
            has_pack: reply.pack.is_some(),
        };
        (reply, summary)
    }

    /// What the server's own error amounts to.
    fn judge(&self, message: &[u8]) -> Fault {
        let client = &self.remote.client;
        let kind = classify_in_fetch(message, &client.settings.retry_on, |id| self.has_advertised(id));
        client.with_stored_login(Fault::said(kind, message), &self.remote.url)
    }
}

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
        let (has_begun, result) = match self.remote.client.send_without_backoff(request, attempts).await {
            Ok(response) => (true, collector.read(response).await),
            Err(fault) => (false, Err(fault)),
        };
        let reply = collector.finish();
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

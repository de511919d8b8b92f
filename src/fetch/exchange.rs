//! One request to upload-pack and its reply, summed up for the machine.

use std::future::pending;

use super::collector::{Collected, Collector};
use super::fetcher::Fetcher;
use super::machine::Summary;
use crate::fault::server_errors::classify_in_fetch;
use crate::fault::{Attempts, Fault, HttpResult};
use crate::http::{Request, Response};
use crate::trace::trace2;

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
            Ok(response) if client.settings.retry.resumes() && !attempts.has_dropped_reply() => {
                self.read_while_fast(response, &mut collector).await
            }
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

    /// Cuts the reply short if its connection falls to a crawl. The reply goes on until a new connection is seen to work,
    /// since a slow pack is better than none.
    async fn read_while_fast(&self, mut response: Response, collector: &mut Collector<'_>) -> HttpResult<()> {
        let client = &self.remote.client;
        response.report_to(&client.pace);
        let watch = async {
            client.pace.fall().await;
            client.connections.hang_up();
            if Box::pin(self.remote.knock(false)).await.is_ok() {
                trace2::data("http/new-connection", "slow");
                client.pace.drop_reply();
            }
            pending().await
        };
        tokio::select! {
            biased;
            result = watch => result,
            result = collector.read(response) => result,
        }
    }

    /// What the server's own error amounts to.
    fn judge(&self, message: &[u8]) -> Fault {
        let client = &self.remote.client;
        let kind = classify_in_fetch(message, &client.settings.retry_on, |id| self.has_advertised(id));
        client.with_stored_login(Fault::said(kind, message), &self.remote.url)
    }
}
